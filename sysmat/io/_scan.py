"""A measured scan, read a few detector rows at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sysmat._geometry.beams import Geometry
from sysmat._runtime.files import naming
from sysmat._runtime.memory import require_memory
from sysmat.io._corrections import readings as corrections
from sysmat.io._found import PROJECTIONS, Found
from sysmat.io._geometry_file import Fields, override
from sysmat.io._scan_geometry import fit_geometry

_SAMPLE_ROWS = 5  # on which the decisions for the whole scan are taken
_FRAME_LAYOUTS = (PROJECTIONS, ("rows", "bins"), ("views", "bins"), ("bins",))
_FRAMES_AT_ONCE, _MOST_DEAD = 16, 0.9


@dataclass(frozen=True, eq=False)
class Corrected:
    """Data ready for a solver.

    Attributes
    ----------
    sinogram : (rows, views, bins) float32 line integrals, or counts.
    repaired : how many values were dead, and are interpolated.
    """

    sinogram: np.ndarray
    repaired: int


@dataclass(frozen=True)
class Corrections:
    open_beam: bool | None = None
    remove_stripes: bool = False
    binning: int = 1


class Scan:
    """A scan, as `read` returns it.

    Attributes
    ----------
    name : its file's.
    shape : (detector rows, views, bins), before any binning.
    binning : how many bins, and rows, are merged into one.
    angles : (views,) radians; NaN for a geometry of vectors.
    values : "intensity", "integrals" or "counts".
    unit : the unit of its lengths, if it states one.
    orbit_radius : of a gamma camera, if it states one.
    notes : what was found and assumed, in words.
    """

    def __init__(self, name: str, found: Found, fields: Fields, options: Corrections) -> None:
        assert found.layout is not None
        self.name, self._found, self._layout = name, found, found.layout
        self._fields, self._options = fields, options
        lengths = dict(zip(found.layout, found.data.shape, strict=True))
        self.shape = (lengths.get("rows", 1), lengths["views"], lengths["bins"])
        self.angles, self.unit, self.notes = fields["angles"], fields.get("unit"), found.notes
        if options.binning > self.shape[2]:
            raise ValueError(f"binning is {options.binning}, but there are {self.shape[2]} bins")
        self.orbit_radius, self.binning = found.orbit_radius, options.binning
        self._flat = self._mean_frame("flat", found.flats)
        self._dark = self._mean_frame("dark", found.darks)
        self.values = found.values or self._judge_values()
        sample = self._raw_sample.copy()
        if sum(map(self._repair, sample, self._sample)) > _MOST_DEAD * sample.size:
            dead = (
                "not above the dark, or not finite" if self.values == "intensity" else "not finite"
            )
            raise ValueError(f"nearly all of its values are {dead}")
        self._air = self._find_air(sample) if self.values == "intensity" else None

    def __repr__(self) -> str:
        return f"<Scan {self.name}: {self.values}, (rows, views, bins) = {self.shape}>"

    def correct(self, rows: slice = slice(None)) -> Corrected:
        """Read some detector rows, and turn them into line integrals (counts stay counts)."""
        stack = self._read(rows)
        repaired = sum(
            self._correct_in_place(*pair) for pair in zip(stack, self._rows(rows), strict=True)
        )
        if (factor := self._options.binning) > 1:
            height = min(factor, len(stack))
            stack = corrections.bin_pixels(stack, height, factor)
            stack *= height * factor if self.values == "counts" else 1
        return Corrected(stack, repaired)

    def geometry(
        self, *, rows: slice = slice(None), center_row: float | None = None, **fields: Any
    ) -> Geometry:
        """The geometry of the corrected data: what the file states, with `fields` laid over it.

        Parameters
        ----------
        rows : those that will be reconstructed. Several rows of a divergent beam make a cone.
        center_row : where a cone's central ray meets the detector; its middle by default.
        center : float or "auto"
            Unless the file states it, it is "auto": found from the data. Like `center_row` and
            `bin_size` it refers to the detector before any binning.
        type, image_shape, pixel_size, bin_size, source_to_axis, source_to_detector, detector
            As in a geometry file. By default the image has a pixel for each bin, of a bin's size at
            the axis; one of `image_shape` and `pixel_size` alone keeps that field of view.
        """
        stated = override(self._fields, fields)
        if self.values == "counts":  # attenuation makes opposite views differ
            stated.setdefault("center", (self.shape[2] - 1) / 2)

        def sample(chosen: range | None) -> np.ndarray:
            each = (self.correct(slice(row, row + 1)) for row in chosen or self._sample)
            return np.concatenate([corrected.sinogram for corrected in each])

        binning = self._options.binning
        return fit_geometry(
            stated, self.shape, self._rows(rows), binning, center_row, sample, self.notes
        )

    def _rows(self, rows: slice) -> range:
        chosen = range(self.shape[0])[rows]
        if not chosen or chosen.step != 1:
            raise ValueError(f"rows must be a run of one or more of the {self.shape[0]} rows")
        return chosen

    def _read(self, rows: slice) -> np.ndarray:
        chosen = self._rows(rows)
        require_memory(
            12 * len(chosen) * self.shape[1] * self.shape[2], f"reading {len(chosen)} rows"
        )
        return self._part(self._found.data, self._layout, rows=slice(chosen.start, chosen.stop))

    def _part(self, array: Any, layout: tuple[str, ...], **cuts: slice) -> np.ndarray:
        """Part of an array, as a new float32 one with the axes (rows, views, bins)."""
        with naming(self.name):
            part = np.asarray(array[tuple(cuts.get(axis, slice(None)) for axis in layout)])
        missing = tuple(axis for axis in ("rows", "views") if axis not in layout)
        part = part.reshape(part.shape + (1,) * len(missing))
        order = [(layout + missing).index(axis) for axis in ("rows", "views", "bins")]
        with np.errstate(over="ignore"):
            return part.transpose(order).astype(np.float32, order="C")

    def _mean_frame(self, name: str, frames: Any) -> np.ndarray | None:
        """The mean of flats or darks, (rows, bins). Their axes are the data's, or an image's."""
        if frames is None:
            return None
        rows, _, bins = self.shape
        one_frame = tuple(axis for axis in self._layout if axis != "views")
        for layout in (self._layout, one_frame, *_FRAME_LAYOUTS):
            if len(layout) != len(frames.shape):
                continue
            lengths = {"rows": 1, "views": 1} | dict(zip(layout, frames.shape, strict=True))
            if (lengths["rows"], lengths["bins"]) == (rows, bins):
                count = lengths["views"]
                require_memory(8 * rows * bins * (1 + min(count, _FRAMES_AT_ONCE)), f"the {name}")
                cuts = (slice(k, k + _FRAMES_AT_ONCE) for k in range(0, count, _FRAMES_AT_ONCE))
                parts = (self._part(frames, layout, views=cut) for cut in cuts)
                total = sum(part.sum(axis=1, dtype=float) for part in parts)
                self.notes.append(f"{name}: the mean of {count} frame{'s' * (count > 1)}")
                return np.asarray(total / count, np.float32)
        raise ValueError(
            f"the {name} has shape {frames.shape}, but a projection has {(rows, bins)}"
        )

    @cached_property
    def _sample(self) -> list[int]:
        places = (np.arange(_SAMPLE_ROWS) + 0.5) / _SAMPLE_ROWS
        return np.unique((places * self.shape[0]).astype(int)).tolist()

    @cached_property
    def _raw_sample(self) -> np.ndarray:
        return np.concatenate([self._read(slice(row, row + 1)) for row in self._sample])

    def _judge_values(self) -> str:
        if self._flat is not None or self._dark is not None:
            return "intensity"
        values = corrections.kind_of_values(self._raw_sample)
        if values is None:
            raise ValueError(
                "its values are not plainly one kind: give --values intensity, integrals or counts"
            )
        words = "intensities" if values == "intensity" else "line integrals"
        self.notes.append(f"values taken as {words}, judging by the edges (else give --values)")
        return values

    def _repair(self, sinogram: np.ndarray, row: int) -> int:
        """In place; intensities become transmissions. Returns the number of dead values."""
        if self.values == "intensity":
            flat, dark = (None if f is None else f[row] for f in (self._flat, self._dark))
            sinogram[:] = corrections.transmission(sinogram, flat, dark)
        return corrections.repair(sinogram, self.values)

    def _find_air(self, sample: np.ndarray) -> np.ndarray | None:
        """The bins by whose mean each view is divided, if it is to be."""
        wanted, bins = self._options.open_beam, self.shape[2]
        if wanted is False:
            return None
        air = corrections.air_bins(sample.reshape(-1, bins))
        if not len(air):
            if not wanted and (self._flat is not None or sample.max() < 1.5):
                self.notes.append("no open beam in sight: the values are taken as transmission")
                return None
            air = np.unique([0, bins - 1])
            self.notes.append(
                "no open beam in sight: the outermost bins stand in, so values are too low"
            )
        level = float(np.median(sample[..., air]))
        if not wanted and abs(level - 1) < 0.02:
            return None
        self.notes.append(
            f"normalised by the open beam, which reads {level:.4g} in {len(air)} edge bins"
        )
        return air

    def _correct_in_place(self, sinogram: np.ndarray, row: int) -> int:
        repaired = self._repair(sinogram, row)
        if self._air is not None:
            sinogram /= sinogram[:, self._air].mean(axis=1, keepdims=True)
        if self.values == "intensity":
            np.negative(np.log(sinogram), out=sinogram)
        if self._options.remove_stripes:
            sinogram[:] = corrections.remove_stripes(sinogram)
        return repaired


def states_center(scan: Scan) -> bool:
    """Whether there is no need to seek it."""
    return scan._fields.get("center", "auto") != "auto" or scan.values == "counts"
