"""Dask arrays: task graphs whose tasks run the in-memory backends on chunks of any library."""

from tubal._backends.dask.backend import DaskBackend

__all__ = ["DaskBackend"]
