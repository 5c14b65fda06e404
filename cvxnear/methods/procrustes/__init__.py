"""Methods that work on the rows of a factor: Knol and ten Berge's, and the k-factor fit."""

from cvxnear.methods.procrustes.rowwise import Procrustes
