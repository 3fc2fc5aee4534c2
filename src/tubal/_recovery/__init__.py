"""Recover an array from noise, gaps or outliers, by shrinking its slices' singular values."""

from tubal._recovery.completion import complete
from tubal._recovery.denoising import denoise
from tubal._recovery.robust import robust_pca

__all__ = ["complete", "denoise", "robust_pca"]
