"""Write images and sinograms, with a record of how they were made beside them."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._geometry import grid_of
from sysmat._geometry.beams import Geometry
from sysmat._runtime import checks
from sysmat._runtime.files import replacing
from sysmat.io._geometry_file import file_fields, write_record


@dataclass(frozen=True)
class Output:
    """An array to be written, or a `Lazy` one, and what is recorded beside it.

    Attributes
    ----------
    holds : "image" or "sinogram".
    record : the notes, settings and costs.
    """

    array: Any
    holds: str
    geometry: Geometry | None = None
    unit: str | None = None
    record: Mapping[str, Any] = field(default_factory=dict)

    @property
    def spacing(self) -> tuple[float, ...]:
        """Along the last axes; empty if it is not known."""
        return grid_of(self.geometry).spacing if self.geometry and self.holds == "image" else ()

    def plane(self, index: int) -> np.ndarray:
        leading = (slice(index, index + 1),) * (len(self.array.shape) - 2)
        return self.array[*leading, slice(None), slice(None)].reshape(self.array.shape[-2:])

    def __len__(self) -> int:
        return self.array.shape[0] if len(self.array.shape) == 3 else 1

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.plane, range(len(self)))

    def copy_to(self, target: Any) -> None:
        """Fill an HDF5 or zarr array, one plane at a time."""
        for index, plane in enumerate(self):
            target[index if len(target.shape) == 3 else ...] = plane
        attributes = {"pixel_size": list(self.spacing), "unit": self.unit}
        target.attrs.update({name: value for name, value in attributes.items() if value})


def write(
    path: str | os.PathLike[str],
    image: Any,
    geometry: Geometry | None = None,
    *,
    unit: str | None = None,
    settings: Mapping[str, Any] | None = None,
    costs: Mapping[str, Any] | None = None,
) -> None:
    """Write an image or a stack, atomically, as .npy, .tif, .h5, .zarr or a .png preview.

    Parameters
    ----------
    geometry : optional
        Gives the file its pixel size. It is recorded, with the `unit` of length, `settings` and
        `costs`, in a TOML file named `path` + ".toml".
    """
    record = {"settings": settings, "costs": costs}
    given = {name: dict(values) for name, values in record.items() if values}
    save(Path(path), Output(checks.real_array("image", image), "image", geometry, unit, given))


def save(path: Path, output: Output, written: Path | None = None) -> None:
    """Write an output and its record. If it is `written` already, that file is moved."""
    writer, shape = writer_for(path), output.array.shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(f"{output.holds} must have 2 or 3 axes and some values, not shape {shape}")
    with contextlib.ExitStack() as drafts:
        if output.geometry:
            fields = file_fields(output.geometry) | ({"unit": output.unit} if output.unit else {})
            header = {"holds": output.holds, "shape": list(shape), "geometry": fields}
            write_record(
                drafts.enter_context(replacing(record_path(path))), {**header, **output.record}
            )
        draft = drafts.enter_context(replacing(path))
        if written:
            shutil.move(written, draft)
        else:
            writer(draft, output)


def allocate(path: Path, output: Output) -> int:
    """Write all of a `RAW` file but its values, and return the offset at which they belong."""
    return _npy(path, output, fill=False) if path.suffix == ".npy" else _tiff(path, output, False)


def record_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.toml")


def writer_for(path: Path) -> Callable[[Path, Output], object]:
    """Check that a path can be written, which is worth doing before the work."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(_WRITERS)}")
    if path.is_dir():
        is_array = any((path / name).is_file() for name in ("zarr.json", ".zarray"))
        if suffix != ".zarr" or not (is_array or not any(path.iterdir())):
            raise ValueError(f"cannot write {path}: it is a folder with other things in it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {path}: {folder} is not a writable folder")
    return _WRITERS[suffix]


def _npy(path: Path, output: Output, fill: bool = True) -> int:
    shape, dtype = output.array.shape, output.array.dtype
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
        for plane in output if fill else ():
            file.write(plane.tobytes())
        file.truncate(offset + math.prod(shape) * dtype.itemsize)
    return offset


def _tiff(path: Path, output: Output, fill: bool = True) -> int:
    import tifffile

    shape, dtype = output.array.shape, output.array.dtype
    metadata: dict[str, Any] = {"axes": "ZYX"[-len(shape) :]}
    options: dict[str, Any] = {"bigtiff": np.prod(shape) * dtype.itemsize > 2**32 - 2**25}
    if output.spacing:
        metadata |= {"spacing": output.spacing[0], "unit": output.unit or "unit"}
        options |= {
            "resolution": [1 / size for size in output.spacing[:-3:-1]],
            "resolutionunit": 1,
        }
    imagej = dtype == np.float32 and not options["bigtiff"]
    place = tifffile.imwrite(
        path,
        iter(output) if fill else None,
        shape=shape,
        dtype=dtype,
        imagej=imagej,
        photometric="minisblack",
        metadata=metadata,
        returnoffset=True,
        **options,
    )
    return place[0] if place else 0


def _hdf5(path: Path, output: Output) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        output.copy_to(file.create_dataset(output.holds, output.array.shape, output.array.dtype))


def _zarr(path: Path, output: Output) -> None:
    import zarr

    shape, dtype = output.array.shape, output.array.dtype
    chunks = (1,) * (len(shape) - 2) + shape[-2:]
    output.copy_to(
        zarr.create_array(
            path, shape=shape, dtype=dtype, chunks=chunks, config={"write_empty_chunks": True}
        )
    )


def _png(path: Path, output: Output) -> None:
    """The middle slice in 8 bits, from its 0.1th to its 99.9th percentile."""
    from PIL import Image

    plane = np.nan_to_num(output.plane(len(output) // 2).astype(float), posinf=0, neginf=0)
    low, high = np.percentile(plane, [0.1, 99.9])
    if low == high:
        low, high = plane.min(), plane.max()
    grey = np.clip((plane - low) / (high - low or 1), 0, 1)
    Image.fromarray(np.rint(255 * grey).astype(np.uint8)).save(path, format="png")


RAW = (".npy", ".tif", ".tiff")  # their values lie in one run, which can be filled in any order
_WRITERS: dict[str, Callable[[Path, Output], object]] = {
    ".npy": _npy,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".zarr": _zarr,
    ".png": _png,
}
