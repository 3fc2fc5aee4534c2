"""``DataArray.tubal``."""

from __future__ import annotations

from typing import Literal

from tubal._decomposition import svd
from tubal.xarray._algebra import Algebra
from tubal.xarray._applications import Applications
from tubal.xarray._decomposition import LabelledDecomposition
from tubal.xarray._labels import COMPONENT, COMPONENT_2
from tubal.xarray._layout import Dims, NamedCutoff, NamedTransform
from tubal.xarray._spectra import Spectra


class TubalAccessor(Algebra, Spectra, Applications):
    """The functions of `tubal` as methods of ``DataArray.tubal``.

    ``dims=(row, column)`` replaces ``axes``, and all other dimensions are tube modes.
    ``transform`` and ``cutoff`` also take a dict by dimension name.

    Examples
    --------
    >>> import xarray as xr
    >>> a = xr.DataArray(np.ones((12, 5, 8)), dims=("time", "lat", "lon"))
    >>> int(a.tubal.tubal_rank(dims=("lat", "time"), transform={"lon": "fourier"}))
    1
    """

    def svd(
        self,
        rank: int | None = None,
        *,
        dims: Dims,
        cutoff: NamedCutoff = None,
        tol: float | None = None,
        transform: NamedTransform = "cosine",
        full_matrices: bool = False,
        solver: Literal["auto", "direct", "randomized"] = "auto",
        seed: int = 0,
    ) -> LabelledDecomposition:
        """`tubal.svd`, with labels on every member of the result.

        Parameters
        ----------
        dims : (name, name)
            The row and the column dimension.
        cutoff : int, sequence or dict, optional
            A dict goes by dimension name, and keeps the other tube modes whole.
        transform : str, array, sequence or dict
            A dict goes by dimension name, and the other tube modes are ``"cosine"``.
        rank, tol, full_matrices, solver, seed
            As in `tubal.svd`.

        Examples
        --------
        >>> import xarray as xr
        >>> a = xr.DataArray(np.ones((12, 5, 8)), dims=("time", "lat", "lon"))
        >>> d = a.tubal.svd(2, dims=("lat", "time"), cutoff={"lon": 3})
        >>> dict(d.U.sizes)
        {'component': 2, 'lat': 5, 'lon': 8}
        """
        on = self._layout(dims)
        on.require_free(COMPONENT, COMPONENT_2)
        plain = on.call(
            svd,
            self._array.data,
            rank,
            cutoff=on.for_each_mode("cutoff", cutoff, None),
            tol=tol,
            transform=transform,
            full_matrices=full_matrices,
            solver=solver,
            seed=seed,
        )
        return LabelledDecomposition(plain._factors, on.labels.detached())
