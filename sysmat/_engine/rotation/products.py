"""Forward and transposed products over a set of views, which threads share out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sysmat._engine.rotation import kernels
from sysmat._engine.rotation.packing import PackedView, lanes_for, place_of
from sysmat._engine.simd import LANES, aligned_empty, aligned_zeros, transpose
from sysmat._runtime.jit import lean_kernel
from sysmat._runtime.threads import map_all, run_all, run_in_shares

_MOST_VOLUMES = 8  # each thread backprojects into one of its own


@dataclass(frozen=True)
class Products:
    """Multiplies (slices, pixels) and (slices, views, bins). `packed` gives a view."""

    blur: kernels.Blur
    taps: int
    views: np.ndarray
    packed: Callable[[int], PackedView]
    threads: int

    def _each_view(self, work: Callable[..., None], places: range, bins: int, lanes: int) -> None:
        dtype, margin = self.blur.across.dtype, self.blur.across.shape[1] - 1
        room = kernels.Room(
            aligned_zeros((2, bins + 2 * margin, lanes), dtype),
            aligned_zeros((bins + 4 * margin, lanes), dtype),
            aligned_zeros((lanes + 2 * lanes_for(self.blur.along.shape[1]),), dtype),
        )
        detector = aligned_zeros((bins, lanes), dtype)
        for place in places:
            work(place, self.packed(int(self.views[place])), detector, room)

    def _shares(self, count: int) -> list[range]:
        return [range(k, len(self.views), count) for k in range(min(count, len(self.views)))]

    def forward(self, slices: np.ndarray, sinograms: np.ndarray) -> None:
        (depth, pixels), bins = slices.shape, sinograms.shape[2]
        volume = aligned_empty((place_of.py_func(pixels), lanes_for(depth)), slices.dtype)
        volume[:, depth:] = 0
        self._in_runs(lambda first, end: _to_lanes(volume, slices, first, end), slices)

        def project(place: int, view: PackedView, detector: np.ndarray, room: kernels.Room) -> None:
            detector[:] = 0
            kernels.forward(view, (0,) * self.taps, self.blur, volume, detector, room)
            sinograms[:, place] = detector[:, :depth].T

        shares = self._shares(self.threads)
        run_all(
            lambda some: self._each_view(project, some, bins, volume.shape[1]), shares, self.threads
        )

    def back(self, sinograms: np.ndarray, slices: np.ndarray) -> None:
        (depth, pixels), bins = slices.shape, sinograms.shape[2]

        def spread(places: range) -> np.ndarray:
            volume = aligned_zeros((place_of.py_func(pixels), lanes_for(depth)), slices.dtype)

            def add(place: int, view: PackedView, detector: np.ndarray, room: kernels.Room) -> None:
                detector[:, :depth] = sinograms[:, place].T
                kernels.back(view, (0,) * self.taps, self.blur, volume, detector, room)

            self._each_view(add, places, bins, volume.shape[1])
            return volume

        total, *others = map_all(
            spread, self._shares(min(self.threads, _MOST_VOLUMES)), self.threads
        )

        def gather(first: int, end: int) -> None:
            for other in others:
                places = slice(place_of.py_func(first), place_of.py_func(end))
                total[places] += other[places]
            _from_lanes(total, slices, first, end)

        self._in_runs(gather, slices)

    def _in_runs(self, work: Callable[[int, int], None], slices: np.ndarray) -> None:
        """Of pixels, cut at multiples of `LANES`."""
        pixels = slices.shape[1]

        def run(first: int, end: int) -> None:
            work(first * LANES, min(end * LANES, pixels))

        run_in_shares(run, -(-pixels // LANES), LANES * len(slices), self.threads)


@lean_kernel
def _to_lanes(volume: np.ndarray, slices: np.ndarray, first: int, end: int) -> None:
    (depth, pixels), lanes = slices.shape, volume.shape[1]
    for pixel in range(first, end, LANES):
        for z in range(0, depth, LANES):
            if pixel + LANES <= end and z + LANES <= depth:
                transpose(
                    volume,
                    (place_of(pixel) * lanes + z, lanes),
                    slices,
                    (z * pixels + pixel, pixels),
                )
                continue
            for i in range(pixel, min(pixel + LANES, end)):
                for k in range(z, min(z + LANES, depth)):
                    volume[place_of(i), k] = slices[k, i]


@lean_kernel
def _from_lanes(volume: np.ndarray, slices: np.ndarray, first: int, end: int) -> None:
    (depth, pixels), lanes = slices.shape, volume.shape[1]
    for z in range(0, depth, LANES):
        for pixel in range(first, end, LANES):
            if pixel + LANES <= end and z + LANES <= depth:
                transpose(
                    slices,
                    (z * pixels + pixel, pixels),
                    volume,
                    (place_of(pixel) * lanes + z, lanes),
                )
                continue
            for i in range(pixel, min(pixel + LANES, end)):
                for k in range(z, min(z + LANES, depth)):
                    slices[k, i] = volume[place_of(i), k]
