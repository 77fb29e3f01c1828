"""The order of the stored factor's rows, and its form in memory."""

from dataclasses import dataclass

import numpy as np

from sysmat._engine.fft import POINT
from sysmat._engine.fourier.strips import KEY
from sysmat._engine.simd import LANES
from sysmat._projectors.fourier import Lines, Sampling
from sysmat._runtime.jit import inline, kernel


@dataclass(frozen=True)
class Weights:
    """A chunk's taps, as `Samples` holds them."""

    values: np.ndarray

    @classmethod
    def padded(cls, data: np.ndarray) -> "Weights":
        return cls(np.pad(data, LANES))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes


class Layout:
    """Makes and reads the keys of `Samples`, as 64-bit numbers. Slots go by the views' `ranking`.

    Attributes
    ----------
    advance : the row frequencies from one strip to the next. Every window lies in one strip.
    lowest : the row frequency of the first strip's first lane.
    ranking : the views by angle, so that a strip's samples lie close together.
    """

    def __init__(self, lines: Lines, sampling: Sampling, ranking: np.ndarray | None = None) -> None:
        self.steps, self.sampling = lines.steps(sampling), sampling
        self.advance, self.lowest = LANES + 1 - sampling.taps, -(sampling.taps // 2)
        highest = self.steps[:, 0].max() * (sampling.frequencies - 1)
        self.strips = int(highest + 1.001) // self.advance + 1
        self.height = self.strips * self.advance + sampling.taps - 1
        by_angle = np.argsort(np.arctan2(*self.steps.T), stable=True)
        self.ranking = by_angle.astype(np.int32) if ranking is None else ranking
        self._cells = LANES * sampling.padded[1]  # of a strip

    def first_slots(self, count: int) -> np.ndarray:
        """Those of so many views, in the order of their ranks."""
        groups, lanes = np.divmod(np.arange(count), LANES)
        return POINT * self.sampling.frequencies * groups + lanes

    def keys(self, views: slice = slice(None)) -> np.ndarray:
        """Those of all samples, or of some ranks."""
        steps, slots = self.steps[self.ranking[views]], self.first_slots(len(self.steps))[views]
        keys = np.empty(len(steps) * self.sampling.frequencies, "<i8")
        _fill_keys(steps, slots, self.sampling.taps, self.sampling.padded[1], keys.view(KEY))
        keys.sort()
        return keys

    def strip_starts(self, keys: np.ndarray) -> np.ndarray:
        """The first of some sorted keys in each strip, and then their number."""
        return np.searchsorted(keys, np.arange(self.strips + 1) * self._cells << 32)

    def decode(self, keys: np.ndarray) -> np.ndarray:
        """(4, keys) the view, the frequency, and the window's first row and column frequency."""
        out, sampling = np.empty((4, len(keys)), np.int32), self.sampling
        sizes = (sampling.taps, sampling.padded[1], sampling.frequencies)
        _decode(keys.view(KEY), self.ranking, self.steps, sizes, out)
        return out

    def select(self, keys: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The keys and rows of the ranks that get a first slot of 0 or more."""
        chosen, rows = np.empty(len(keys) + 1, "<i8"), np.empty(len(keys) + 1, np.int32)
        count = _select(keys.view(KEY), slots, self.sampling.frequencies, chosen.view(KEY), rows)
        return chosen[:count].copy(), rows[:count].copy()

    def are_sound(self, keys: np.ndarray) -> bool:
        """The kernels trust them."""
        views, frequencies = len(self.steps), self.sampling.frequencies
        return bool(
            np.array_equal(np.sort(self.ranking), np.arange(views))
            and (keys.dtype, len(keys)) == (np.int64, views * frequencies)
            and 0 <= keys[0] <= keys[-1] < self.strips * self._cells << 32
            and (keys[1:] > keys[:-1]).all()
            and keys.view(KEY)["slot"].max() < POINT * frequencies * -(-views // LANES)
            and not (keys & LANES).any()
        )


@inline
def _first_tap(place: float, taps: int) -> int:
    return int(np.ceil(place - taps / 2))


@inline
def _rank_and_frequency(slot: int, frequencies: int) -> tuple[int, int]:
    group = int((slot // POINT + 0.5) * (1 / frequencies))  # sooner than a division
    return LANES * group + slot % LANES, slot // POINT - group * frequencies


@kernel
def _fill_keys(
    steps: np.ndarray, slots: np.ndarray, taps: int, length: int, keys: np.ndarray
) -> None:
    advance, frequencies = LANES + 1 - taps, len(keys) // len(steps)
    for view in range(len(steps)):
        for m in range(frequencies):
            strip, lane = divmod(_first_tap(m * steps[view, 0], taps) + taps // 2, advance)
            column = _first_tap(m * steps[view, 1], taps) % length
            key = keys[view * frequencies + m]
            key.cell = LANES * (strip * length + column) + lane
            key.slot = slots[view] + POINT * m


@kernel
def _decode(
    keys: np.ndarray,
    ranking: np.ndarray,
    steps: np.ndarray,
    sizes: tuple[int, int, int],
    out: np.ndarray,
) -> None:
    taps, length, frequencies = sizes
    for k in range(len(keys)):
        rank, m = _rank_and_frequency(keys[k].slot, frequencies)
        view = ranking[min(rank, len(ranking) - 1)]
        strip, column = divmod(keys[k].cell // LANES, length)
        out[0, k], out[1, k] = view, m
        out[2, k] = strip * (LANES + 1 - taps) + keys[k].cell % LANES - taps // 2
        out[3, k] = column + length * np.rint((m * steps[view, 1] - column - taps / 2) / length)


@kernel
def _select(
    keys: np.ndarray, slots: np.ndarray, frequencies: int, chosen: np.ndarray, rows: np.ndarray
) -> int:
    count = 0
    for row in range(len(keys)):
        rank, m = _rank_and_frequency(keys[row].slot, frequencies)
        first = slots[min(rank, len(slots) - 1)]
        chosen[count].cell, chosen[count].slot = keys[row].cell, first + POINT * m
        rows[count] = row
        count += first >= 0
    return count
