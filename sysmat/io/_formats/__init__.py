"""The table of formats. A reader takes a path and a key, and returns what it `Found`."""

import errno
from collections.abc import Callable
from pathlib import Path

from sysmat._runtime.files import naming
from sysmat.io._formats import arrays, containers, dicom, folder, interfile
from sysmat.io._found import Found

Reader = Callable[[Path, str | None], Found]

_SUFFIXES: dict[str, Reader] = {
    ".mat": containers.read_matlab,
    ".npz": containers.read_npz,
    ".npy": arrays.read_npy,
    ".png": arrays.read_png,
    **dict.fromkeys((".tif", ".tiff"), arrays.read_tiff),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), containers.read_hdf5),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".preali"), arrays.read_mrc),
    **dict.fromkeys((".hs", ".h33", ".hdr", ".h00"), interfile.read),
    **dict.fromkeys((".dcm", ".ima"), dicom.read),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".asc"), arrays.read_text),
}
# What a file says of itself counts for more than its name: offset, bytes, reader.
_SIGNATURES: tuple[tuple[int, bytes, Reader], ...] = (
    (0, b"MATLAB", containers.read_matlab),
    (0, b"\x89HDF\r\n", containers.read_hdf5),
    (0, b"\x93NUMPY", arrays.read_npy),
    (0, b"\x89PNG", arrays.read_png),
    (128, b"DICM", dicom.read),
    *((0, start, arrays.read_tiff) for start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    (0, b"!INTERFILE", interfile.read),
    (208, b"MAP ", arrays.read_mrc),
)


def find(path: Path, key: str | None = None) -> Found:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(path))
    with naming(path):
        return _reader_for(path)(path, key)


def _reader_for(path: Path) -> Reader:
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        return containers.read_zarr if is_zarr else folder.read
    with path.open("rb") as file:
        head = file.read(212)
    if not head:
        raise ValueError("the file is empty")
    for offset, signature, reader in _SIGNATURES:
        if head.startswith(signature, offset):
            return reader
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"its format is unknown; sysmat reads {' '.join(sorted(_SUFFIXES))}")
    return _SUFFIXES[path.suffix.lower()]
