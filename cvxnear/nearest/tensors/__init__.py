"""The one-call functions on torch tensors, JAX arrays, and other arrays of the API standard."""

from cvxnear.nearest.tensors.tensor_call import call_on_tensors, has_tensors
