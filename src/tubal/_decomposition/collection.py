"""Makes a decomposition an immutable value, and a Dask collection when its arrays are."""

from __future__ import annotations

from typing import Any, NoReturn, Self

from tubal._factors import Factors


class Collection:
    """Holds `Factors`. Its arrays share one graph, so their common work is done once."""

    __slots__ = ("_factors",)
    _factors: Factors

    def __init__(self, factors: Factors) -> None:
        if not isinstance(factors, Factors):
            raise TypeError("a Decomposition is made by tubal.svd or tubal.load, not directly")
        object.__setattr__(self, "_factors", factors)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("a Decomposition is immutable: truncate() gives a new one")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Decomposition is immutable: truncate() gives a new one")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._factors,)

    def compute(self, **options: Any) -> Any:
        """The decomposition in memory: itself, unless it is lazy. Options go to Dask."""
        return self._lazy().compute(self, **options) if self._factors.backend.lazy else self

    def persist(self, **options: Any) -> Self:
        """The decomposition, computed and held by Dask: itself, unless it is lazy."""
        if not self._factors.backend.lazy:
            return self
        arrays = self._lazy().persist(self._factors.arrays, **options)
        return type(self)(self._factors.with_arrays(*arrays))

    @staticmethod
    def _lazy() -> Any:
        from tubal._backends.dask import collection

        return collection
