"""Where a new file's objects go. Each sink shows the whole new file or leaves the old one."""

import contextlib
import os
import secrets
import shutil
import threading
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from tubal._extras import require
from tubal._storage.location import Location, describe, list_keys, resolve, wait
from tubal._storage.manifest import METADATA, group_metadata

if TYPE_CHECKING:
    from zarr.abc.store import Store

_ZARR_MARKERS = (METADATA, ".zgroup", ".zarray")


class Sink(ABC):
    """A file being written. ``put`` may be called from several threads."""

    #: Whether a pickled copy in another process writes to the same place.
    shared = False
    #: What ``put`` adds before each key.
    prefix = ""

    @abstractmethod
    def put(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def commit(self, root: bytes, keys: Collection[str]) -> int | None:
        """Write the root and show the file. Return its size, unless that is its objects' sum."""

    @abstractmethod
    def abort(self) -> None: ...

    def overhead(self, key: str) -> int:
        """Bound the bytes that an object takes beyond its own."""
        return 0


def open_sink(path: Location, *, overwrite: bool) -> Sink:
    place, name = resolve(path), describe(path)
    if not isinstance(place, Path):
        if isinstance(place, require("zarr.storage", "io").LocalStore) and not place.read_only:
            place.root.parent.mkdir(parents=True, exist_ok=True)
            return FolderSink(place.root.resolve(), name, overwrite)
        return StoreSink(place, name, overwrite)
    if not place.parent.is_dir():
        raise FileNotFoundError(f"cannot write {name}: its folder does not exist")
    is_folder = place.name.lower().endswith(".zarr")
    return (FolderSink if is_folder else ZipSink)(place, name, overwrite)


def _exists(name: str) -> FileExistsError:
    return FileExistsError(f"{name} exists; pass overwrite=True to replace it")


def _beside(path: Path, suffix: str) -> Path:
    """A hidden name on the same file system, so that a rename is atomic."""
    return path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.{suffix}")


def _check_arrived(name: str, missing: Collection[str]) -> None:
    if missing:
        raise OSError(
            f"{len(missing)} parts of {name} did not arrive: the workers must all reach the same "
            "place. Use shared storage, or a path that does not end in .zarr"
        )


class ZipSink(Sink):
    """One zip file, written under a hidden name and renamed."""

    def __init__(self, path: Path, name: str, overwrite: bool) -> None:
        if path.exists() and not path.is_file():
            kind = IsADirectoryError if path.is_dir() else OSError
            raise kind(f"{name} exists and is not a regular file; choose another name")
        if path.exists() and not overwrite:
            raise _exists(name)
        self._path, self._name, self._overwrite = path, name, overwrite
        self._partial = _beside(path, "partial")
        self._file = self._partial.open("xb")
        self._zip = zipfile.ZipFile(self._file, "w")
        self._lock = threading.Lock()

    def put(self, key: str, data: bytes) -> None:
        entry = zipfile.ZipInfo(key)  # No timestamp: equal content gives equal files.
        entry.external_attr = 0o644 << 16
        if key.endswith(METADATA):
            entry.compress_type = zipfile.ZIP_DEFLATED
        with self._lock:
            self._zip.writestr(entry, data)

    def overhead(self, key: str) -> int:
        # Two headers with the name, and room for Zip64 fields; the root pays for the end records.
        return 76 + 2 * len(key) + 12 + (98 if key == METADATA else 0)

    def commit(self, root: bytes, keys: Collection[str]) -> int:
        _check_arrived(self._name, set(keys) - set(self._zip.namelist()))
        self.put(METADATA, root)
        self._zip.close()
        self._file.flush()
        os.fsync(self._file.fileno())
        size = self._file.tell()
        self._file.close()
        if self._path.exists():
            if not self._overwrite:
                raise _exists(self._name)
            shutil.copymode(self._path, self._partial)
        self._partial.replace(self._path)
        return size

    def abort(self) -> None:
        with self._lock:
            # The file first, so that the zip never gets the directory that makes it look whole.
            for stream in (self._file, self._zip):
                with contextlib.suppress(OSError, ValueError):
                    stream.close()
        self._partial.unlink(missing_ok=True)


class FolderSink(Sink):
    """A folder, filled under a hidden name and renamed."""

    shared = True

    def __init__(self, path: Path, name: str, overwrite: bool) -> None:
        self._path, self._name, self._overwrite = path, name, overwrite
        self._check_replaceable()
        self._partial = _beside(path, "partial")
        self._partial.mkdir()

    def _check_replaceable(self) -> None:
        path = self._path
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return
        if not self._overwrite:
            raise _exists(self._name)
        if path.is_dir() and not any((path / marker).exists() for marker in _ZARR_MARKERS):
            raise FileExistsError(
                f"{self._name} is a folder that is not Zarr data, so it is not replaced; "
                "remove it or choose another name"
            )

    def put(self, key: str, data: bytes) -> None:
        if not self._partial.is_dir():
            _check_arrived(self._name, [key])
        target = self._partial / key
        target.parent.mkdir(parents=True, exist_ok=True)
        # A task may run twice, even at once, when a worker is thought lost.
        draft = _beside(target, "partial")
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)

    def commit(self, root: bytes, keys: Collection[str]) -> None:
        _check_arrived(self._name, [key for key in keys if not (self._partial / key).exists()])
        for draft in list(self._partial.rglob(".*.partial")):
            draft.unlink(missing_ok=True)
        self.put(METADATA, root)
        self._check_replaceable()
        if not self._path.exists():
            self._partial.rename(self._path)
            return
        old = self._path.rename(_beside(self._path, "old"))
        try:
            self._partial.rename(self._path)
        except BaseException:
            old.rename(self._path)
            raise
        if old.is_dir():
            shutil.rmtree(old, ignore_errors=True)
        else:
            old.unlink()

    def abort(self) -> None:
        # Renamed first, so that tasks which are still running stop writing into it.
        with contextlib.suppress(OSError):
            shutil.rmtree(self._partial.rename(_beside(self._path, "partial")), ignore_errors=True)


class StoreSink(Sink):
    """Any Zarr store. Writing the root, one object, is what switches from the old to the new."""

    def __init__(self, store: "Store", name: str, overwrite: bool) -> None:
        if store.read_only:
            raise ValueError(f"the store {name} is read-only; open it for writing")
        old = list_keys(store)
        if old and not overwrite:
            raise _exists(name)
        if old and not store.supports_deletes:
            raise ValueError(f"the store {name} cannot delete, so pass a path to overwrite it")
        is_zarr = any(key in _ZARR_MARKERS or key.endswith(f"/{METADATA}") for key in old)
        if old and not is_zarr:
            raise FileExistsError(
                f"the store {name} holds things that are not Zarr data, so it is not replaced; "
                "clear it or choose another"
            )
        self._store, self._name = store, name
        self.prefix = f"revision-{secrets.token_hex(4)}/" if old else ""
        self.shared = _is_shared(store)
        self._committed = False

    def put(self, key: str, data: bytes) -> None:
        self._set(self.prefix + key, data)

    def _set(self, key: str, data: bytes) -> None:
        buffer = require("zarr.core.buffer", "io").default_buffer_prototype().buffer
        wait(self._store.set(key, buffer.from_bytes(data)))

    def commit(self, root: bytes, keys: Collection[str]) -> None:
        present, wanted = set(list_keys(self._store)), {self.prefix + key for key in keys}
        _check_arrived(self._name, wanted - present)
        if self.prefix:
            self.put(METADATA, group_metadata({}))
        self._set(METADATA, root)
        self._committed = True
        for key in present - wanted - {METADATA}:
            wait(self._store.delete(key))

    def abort(self) -> None:
        if self._committed or not self._store.supports_deletes:
            return
        with contextlib.suppress(OSError):
            for key in list_keys(self._store):
                if key.startswith(self.prefix):
                    wait(self._store.delete(key))


def _is_shared(store: "Store") -> bool:
    """Whether workers can write to copies of ``store``; what they write to memory is lost."""
    stores = require("zarr.storage", "io")
    while isinstance(store, stores.WrapperStore):
        store = store._store
    protocol = getattr(getattr(store, "fs", None), "protocol", ())
    return not isinstance(store, stores.MemoryStore | stores.ZipStore) and "memory" not in protocol
