"""Files of one array: NumPy, TIFF, PNG, MRC and text."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from sysmat.io._angles import ANGLE_NAME, is_count, to_radians
from sysmat.io._found import PROJECTIONS, Found, Index, Lazy, check_size, mapped
from sysmat.io._text import read_table


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def read_npy(path: Path, key: str | None = None) -> Found:
    with path.open("rb") as file:
        try:
            shape, fortran, dtype = npy_header(file)
        except ValueError as error:
            raise ValueError(f"it is not a whole .npy file ({error})") from None
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        return Found(mapped(path, dtype, shape, file.tell(), fortran))


@contextlib.contextmanager
def _open_tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF. tifffile only logs a broken chain of pages, and goes on with those it has."""
    import tifffile

    errors: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(keep)
    try:
        with tifffile.TiffFile(path) as tiff:
            if not tiff.series or errors:
                raise ValueError(
                    f"it is damaged or truncated ({errors[0] if errors else 'no image'})"
                )
            yield tiff
    finally:
        tifffile.logger().removeFilter(keep)


def read_tiff(path: Path, key: str | None = None) -> Found:
    with _open_tiff(path) as tiff:
        series, pages = tiff.series[0], tiff.pages
        if "S" in series.axes and series.keyframe.photometric != 1:
            raise ValueError("it is a colour image; save the measured values as greyscale")
        shape, dtype = tuple(series.shape), np.dtype(series.dtype)
        if len(tiff.series) > 1:  # written page by page
            if any(other.shape != shape for other in tiff.series) or len(shape) != 2:
                raise ValueError("its pages differ in shape")
            shape = (len(pages), *shape)
        elif series.dataoffset is not None:
            return Found(mapped(path, dtype.newbyteorder(tiff.byteorder), shape, series.dataoffset))
        check_size(shape)
        check_size(series.keyframe.shape, dtype.itemsize)
        by_page = len(shape) == 3 and len(pages) == shape[0]

    def read(index: Index) -> np.ndarray:
        with _open_tiff(path) as tiff:
            if not by_page:
                check_size(shape, dtype.itemsize)
                return tiff.asarray()[index]
            chosen = range(shape[0])[index[0]]
            return np.array([tiff.pages[page].asarray()[index[1:]].copy() for page in chosen])

    return Found(Lazy(shape, dtype, read))


def read_png(path: Path, key: str | None = None) -> Found:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        check_size(image.size[::-1], 8)
        if image.mode not in ("L", "I", "I;16", "I;16B"):
            raise ValueError("it is a colour image; save the measured values as 16-bit greyscale")
        return Found(np.array(image))


def read_mrc(path: Path, key: str | None = None) -> Found:
    """A tilt series with its axis along y, and the tilt file of the same name beside it."""
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # old microscopes leave out the MAP stamp
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
    if header is None:
        raise ValueError("it is truncated within its header")
    shape = (int(header.nz), int(header.ny), int(header.nx))
    dtype = mrcfile.utils.data_dtype_from_header(header)
    found = Found(mapped(path, dtype, shape, header.nbytes + int(header.nsymbt)), PROJECTIONS)
    if header.mx > 0 and header.cella.x > 0 and header.cella.x != header.mx:
        found.stated = {"bin_size": float(f"{header.cella.x / header.mx / 10:.7g}"), "unit": "nm"}
    found.no_angles = f"there is no {path.stem}.tlt beside it"
    tilts = (path.with_suffix(".tlt"), path.with_suffix(".rawtlt"))
    found.angle_files = [file for file in tilts if file.is_file()][:1]
    return found


def read_text(path: Path, key: str | None = None) -> Found:
    """A sinogram as a table. A first column may number the views, or hold their angles."""
    table = read_table(path)
    found = Found(table.values)
    if not any(table.names) and len(found.data) > 1 and is_count(found.data[0]):
        found.data = found.data[1:]
        found.notes.append("the first line only numbers the columns: left out")
    if ANGLE_NAME.search(table.names[0]) and not ANGLE_NAME.search(table.names[-1]):
        found.angles = to_radians(found.data[:, 0], table.names[0], found.notes)
        found.data, found.layout = found.data[:, 1:], ("views", "bins")
    elif is_count(found.data[:, 0]):
        found.data = found.data[:, 1:]
        found.notes.append("the first column only numbers the lines: left out")
    return found
