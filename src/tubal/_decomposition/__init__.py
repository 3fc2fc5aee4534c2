"""The SVD and its result."""

from tubal._decomposition.decomposition import Decomposition
from tubal._decomposition.svd import svd

__all__ = ["Decomposition", "svd"]
