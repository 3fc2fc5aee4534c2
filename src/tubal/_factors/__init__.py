"""The numbers that a decomposition holds, and how to keep fewer of them."""

from tubal._factors.factors import Factors

__all__ = ["Factors"]
