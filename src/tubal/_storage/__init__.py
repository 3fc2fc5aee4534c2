"""The file format: a versioned, checksummed Zarr v3 group in a zip file, a folder or a store."""

from tubal._storage.chunked import ChunkedArray, check_fits
from tubal._storage.errors import (
    CorruptFileError,
    FileError,
    ForeignFileError,
    NewerFileError,
    TruncatedFileError,
)
from tubal._storage.factors import read_factors, save_factors, write_factors
from tubal._storage.reader import Reader, open_file
from tubal._storage.writer import Writer, create

__all__ = [
    "ChunkedArray",
    "CorruptFileError",
    "FileError",
    "ForeignFileError",
    "NewerFileError",
    "Reader",
    "TruncatedFileError",
    "Writer",
    "check_fits",
    "create",
    "open_file",
    "read_factors",
    "save_factors",
    "write_factors",
]
