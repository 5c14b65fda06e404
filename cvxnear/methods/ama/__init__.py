"""AMA and Proximal AMA: the two-block iteration, and its use on a plain model."""

from cvxnear.methods.ama.on_plain_models import Ama, ProximalAma
