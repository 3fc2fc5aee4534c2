"""The paper's explicit operators, for study and for checking.

Tensors are in the paper's layout, ``(rows, *tube_shape, columns)``. Everything here follows its
definition to the letter and uses no transform, so the cost of a product grows with the square of
the number of slices: use `tubal.matmul` for real work.
"""

from ._convolution import bcirc, circulant, convolve, gamma, toeplitz_hankel
from ._notation import contract, diag, facewise, fold, mode_product, unfold

__all__ = [
    "bcirc",
    "circulant",
    "contract",
    "convolve",
    "diag",
    "facewise",
    "fold",
    "gamma",
    "mode_product",
    "toeplitz_hankel",
    "unfold",
]
