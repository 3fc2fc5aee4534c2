"""What the three estimators share: from their parameters and samples to features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from tubal._arguments import cutoffs, frame_for, positive_int
from tubal._arguments.operands import require_orthogonal
from tubal._arguments.scalars import Cutoff
from tubal._arguments.transforms import Learn, Transform
from tubal._arrays import Array, Host
from tubal._backends.numpy import NUMPY
from tubal._decomposition.learned import learned_matrix
from tubal._transforms import Frame
from tubal.learn._batches import Batches
from tubal.learn._samples import Layout, batches_of, new_samples, training_samples
from tubal.learn._scatter import Scatter, scatter_of
from tubal.learn._subspace import Subspace


class TubalEstimator(BaseEstimator):  # type: ignore[misc]
    """Samples are the columns of a tensor whose rows are their first axis."""

    rank: int | None
    cutoff: Cutoff
    basis: Transform
    sample_shape: Sequence[int] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        if tags.transformer_tags:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_subspace")

    # Samples

    def _training_samples(self, X: Any) -> tuple[Batches, Layout]:
        """Begin a fit. If that fails, nothing of an earlier one is left to answer."""
        self.__dict__.pop("_subspace", None)
        self._check_column_names(X, reset=True)
        return training_samples(X, self.sample_shape, type(self).__name__)

    def _new_samples(self, X: Any) -> Batches:
        check_is_fitted(self)
        self._check_column_names(X, reset=False)
        return new_samples(X, self._layout, type(self).__name__)

    def _check_column_names(self, X: Any, *, reset: bool) -> None:
        validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)

    # Parameters

    def _checked_rank(self, layout: Layout, count: int, *, final: bool = True) -> int:
        """The rank for ``count`` samples. Unless they are ``final``, more may follow."""
        rows = layout.shape[0]
        if self.rank is None:
            return min(rows, count)
        rank = positive_int("rank", self.rank)
        if rank > rows:
            raise ValueError(
                f"rank={rank} is above the {rows} rows of samples of shape {layout.shape} "
                f"(n_features={rows} in each slice): lower it, or pass None to keep all"
            )
        if final and rank > count:
            raise ValueError(f"rank={rank} is above n_samples={count}: lower it, or pass None")
        return rank

    def _frame(self, layout: Layout, learn: Learn) -> Frame:
        try:
            frame = frame_for((1, *layout.shape), self.basis, (1, 0), real=True, learn=learn)
        except (TypeError, ValueError) as error:
            raise type(error)(f"invalid basis: {error}") from None
        require_orthogonal(frame, "basis")
        if not frame.real:
            raise ValueError('a basis matrix must be real: for the DFT, pass basis="fourier"')
        return frame.with_cutoffs(cutoffs(self.cutoff, frame))

    # Fitting

    def _fit(self, batches: Batches, layout: Layout, tol: float | None = None) -> Scatter:
        """Steps 1 to 3 of the paper's Algorithm 4: centre, transform, and truncate each slice."""
        rank = self._checked_rank(layout, len(batches))
        learned: dict[int, Host] = {}
        # A dry run checks the parameters before any pass over the data.
        self._frame(layout, lambda axis: learned.setdefault(axis, np.eye(layout.shape[axis - 1])))
        learned = {axis: _learned(batches, layout, axis) for axis in learned}
        scatter = scatter_of(batches, self._frame(layout, learned.__getitem__), layout.shape)
        self._adopt(Subspace.of(scatter, rank, tol), layout)
        spread = self._subspace.norms[0] / math.sqrt(scatter.count)
        self._unit = math.ldexp(0.5, math.frexp(spread)[1])  # A power of two changes no digit.
        return scatter

    def _adopt(self, subspace: Subspace, layout: Layout) -> None:
        self._subspace, self._layout = subspace, layout
        self.n_features_in_ = layout.given[0]
        self.n_components_ = len(subspace.order)

    # Features

    def _features(self, batches: Batches) -> Array:
        """Lazy if the samples are."""
        return batches.map(self._subspace.project, (self.n_components_,))

    def _features_near_one(self, batches: Batches) -> Host:
        """In memory and in units of `_unit`, so that their squares neither overflow nor vanish."""
        return np.asarray(np.asarray(self._features(batches)) / self._unit)

    def _samples_with(self, features: Any) -> Array:
        """The inverse of `_features`, in the layout of the training set."""
        check_is_fitted(self)
        name, shape = type(self).__name__, self._layout.given
        batches = batches_of(features, name)
        if batches.array.shape[1:] != (self.n_components_,):
            raise ValueError(
                f"X has shape {batches.array.shape}, but {name} is expecting "
                f"{self.n_components_} features for each sample, as transform gives."
            )
        return batches.map(partial(self._subspace.expand, shape), shape)


def _learned(batches: Batches, layout: Layout, axis: int) -> Host:
    """One mode's singular vectors, from a pass that takes this axis of ``X`` as the rows."""
    frame = frame_for((1, *layout.shape), "identity", (axis, 0), real=True)
    factor = scatter_of(batches, frame, layout.shape).factor
    return learned_matrix(NUMPY, factor, 1, factor.dtype)
