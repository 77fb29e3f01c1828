"""One cache entry: a zarr group of plain CSR chunks. docs/cache.md specifies the format.

zarr reads a missing file as zeros and does not check its own metadata. So the root lists a checksum
for every other file and one for itself, and zarr sees only bytes that have passed, from memory.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._folding import Folding
from sysmat._projectors.rows import Rows

FORMAT = 1
_ROOT = "zarr.json"
_ZARR_CHUNK = 2**24  # elements

Checksums = dict[str, int]


class DamagedEntry(Exception):
    """A file of an entry is missing, or is not what was written."""


class NewerEntry(Exception):
    """An entry was written in a later format."""


def canonical(values: Any) -> bytes:
    return json.dumps(values, sort_keys=True, separators=(",", ":")).encode()


def write_group(entry: Path, group: str, arrays: Mapping[str, np.ndarray]) -> Checksums:
    """Write arrays as a zarr group of their own, so that writers share no file."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    files: dict[str, Any] = {}
    root = zarr.create_group(zarr.storage.MemoryStore(files), zarr_format=3)
    for name, array in arrays.items():
        flat = array.ravel()
        root.create_array(
            name,
            shape=flat.shape,
            dtype=flat.dtype,
            chunks=(min(max(flat.size, 1), _ZARR_CHUNK),),
            compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
            config={"write_empty_chunks": True},
        )[:] = flat
    checksums = {}
    for name, buffer in files.items():
        path, content = entry / group / name, buffer.as_numpy_array()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        checksums[f"{group}/{name}"] = zlib.crc32(content)
    return checksums


def write_folding(entry: Path, folding: Folding) -> Checksums:
    return write_group(entry, "rays", vars(folding))


def write_chunk(entry: Path, chunk: int, rows: Rows) -> Checksums:
    return write_group(entry, f"chunk-{chunk}", rows._asdict())


def write_root(entry: Path, attributes: Mapping[str, Any]) -> None:
    """Write the root last: it makes the folder an entry."""
    root: dict[str, Any] = {"zarr_format": 3, "node_type": "group"}
    root["attributes"] = {"format": FORMAT, **attributes}
    root["attributes"]["checksum"] = zlib.crc32(canonical(root))
    (entry / _ROOT).write_bytes(canonical(root))


class Entry:
    """An entry whose root is sound. Every other file is checked as it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            root = json.loads((path / _ROOT).read_bytes())
            self.attributes: dict[str, Any] = root["attributes"]
            if self.attributes["format"] > FORMAT:
                raise NewerEntry(f"it has format {self.attributes['format']}, from a later sysmat")
            sound = self.attributes.pop("checksum") == zlib.crc32(canonical(root))
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            sound = False
        if not sound:
            raise DamagedEntry(f"{_ROOT} is missing or altered")
        self.chunk_starts = np.array(self.attributes["chunk_starts"])

    def _read(self, name: str) -> bytes:
        try:
            content = (self.path / name).read_bytes()
        except PermissionError:
            raise
        except OSError as error:
            raise DamagedEntry(f"{name} cannot be read ({error.strerror})") from None
        if zlib.crc32(content) != self.attributes["files"][name]:
            raise DamagedEntry(f"{name} fails its checksum")
        return content

    def verify(self) -> None:
        for name in self.attributes["files"]:
            self._read(name)

    def read_group(self, group: str, names: tuple[str, ...]) -> list[np.ndarray]:
        import zarr
        from zarr.core.buffer.cpu import Buffer

        files: dict[str, Any] = {
            name: Buffer.from_bytes(self._read(name))
            for name in self.attributes["files"]
            if name.startswith(f"{group}/")
        }
        store = zarr.storage.MemoryStore(files, read_only=True)
        paths = (f"{group}/{name}" for name in names)
        return [np.asarray(zarr.open_array(store, path=p, mode="r", zarr_format=3)[:]) for p in paths]

    def folding(self) -> Folding:
        rows, symmetries, traced = self.read_group("rays", ("rows", "symmetries", "traced"))
        shape = self.attributes["sinogram_shape"]
        if len(traced) != self.chunk_starts[-1] or not _all_below(rows, len(traced)):
            raise DamagedEntry("its rays refer to rows that it does not have")
        return Folding(rows.reshape(shape), symmetries.reshape(shape), traced)

    def chunk(self, chunk: int) -> Rows:
        """A chunk's rows, with their indices checked, as the kernels trust them."""
        rows = Rows(*self.read_group(f"chunk-{chunk}", Rows._fields))
        sizes = np.diff(rows.indptr)
        if not (
            len(sizes) == self.chunk_starts[chunk + 1] - self.chunk_starts[chunk]
            and rows.indptr[0] == 0 <= sizes.min()
            and rows.indptr[-1] == len(rows.data) == len(rows.indices)
            and _all_below(rows.indices, np.prod(self.attributes["image_shape"]))
        ):
            raise DamagedEntry(f"chunk {chunk} has indices out of range")
        return rows


def _all_below(indices: np.ndarray, end: int) -> bool:
    return indices.dtype == np.int32 and indices.view(np.uint32).max(initial=0) < end
