"""One view's product, and its transpose. Volumes, planes and detectors are (places, lanes)."""

from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.rotation.packing import PackedView, place_of
from sysmat._engine.simd import DOUBLE, Width, load, prefetch, store, zeros
from sysmat._runtime.jit import inline, lean_kernel

_STEP = len(DOUBLE)
_AHEAD = 6  # samples


class Blur(NamedTuple):
    """
    Attributes
    ----------
    across, along : (levels, offsets) the weights from the middle outward.
    taps : (levels, 2) how many of each there are.
    """

    across: np.ndarray
    along: np.ndarray
    taps: np.ndarray


class Room(NamedTuple):
    """A thread's working space. What lies about the part that is written stays 0.

    Attributes
    ----------
    planes : (2, wide, lanes), where wide is the bins with the widest blur's margins.
    padded : (wide + 2 margins, lanes)
    line : the lanes, with such a margin along z.
    """

    planes: np.ndarray
    padded: np.ndarray
    line: np.ndarray


@inline
def _convolve(
    values: np.ndarray, middle: int, stride: int, weights: np.ndarray, level: int, taps: int
) -> Any:
    total = weights[level, 0] * load(values, middle, DOUBLE)
    for k in range(1, taps):
        pair = load(values, middle - k * stride, DOUBLE) + load(values, middle + k * stride, DOUBLE)
        total += weights[level, k] * pair
    return total


@lean_kernel
def forward(
    view: PackedView, taps: Width, blur: Blur, volume: np.ndarray, detector: np.ndarray, room: Room
) -> None:
    """Add to the detector."""
    (bins, lanes), wide = detector.shape, room.planes.shape[1]
    planes, line, edge = room.planes, room.line, (len(room.line) - lanes) // 2
    row_size, spread = view.factors.shape[1], int(view.factors.shape[1] == lanes)
    for level in range(len(blur.taps)):
        near, far = level % 2 * wide * lanes, (level + 1) % 2 * wide * lanes
        for sample in range(view.starts[level], view.starts[level + 1]):
            place, row = view.bins[sample] * lanes, view.factor_rows[sample] * row_size
            first, second = view.shares[sample, 0], view.shares[sample, 1]
            for z in range(0, lanes, _STEP):
                for k in range(0, _STEP, 16):
                    prefetch(view.factors, row + _AHEAD * row_size + z + k)
                total = zeros(volume, DOUBLE)
                for tap in range(len(taps)):
                    column = place_of(view.pixels[sample, tap]) * lanes
                    total += view.weights[sample, tap] * load(volume, column + z, DOUBLE)
                total *= load(view.factors, row + z * spread, DOUBLE)
                store(
                    planes, near + place + z, load(planes, near + place + z, DOUBLE) + first * total
                )
                store(
                    planes, far + place + z, load(planes, far + place + z, DOUBLE) + second * total
                )
        if view.starts[level + 1] == view.starts[max(level - 1, 0)]:
            continue
        for bin in range(bins):
            middle = near + (bin + (wide - bins) // 2) * lanes
            for z in range(0, lanes, _STEP):
                total = _convolve(
                    planes, middle + z, lanes, blur.across, level, blur.taps[level, 0]
                )
                store(line, edge + z, total)
            for z in range(0, lanes, _STEP):
                total = _convolve(line, edge + z, 1, blur.along, level, blur.taps[level, 1])
                store(detector, bin * lanes + z, load(detector, bin * lanes + z, DOUBLE) + total)
        for place in range(near, near + wide * lanes, _STEP):
            store(planes, place, zeros(planes, DOUBLE))


@lean_kernel
def back(
    view: PackedView, taps: Width, blur: Blur, volume: np.ndarray, detector: np.ndarray, room: Room
) -> None:
    """Add to the volume."""
    (bins, lanes), wide, levels = detector.shape, room.planes.shape[1], len(blur.taps)
    planes, line, edge = room.planes, room.line, (len(room.line) - lanes) // 2
    row_size, spread = view.factors.shape[1], int(view.factors.shape[1] == lanes)
    for level in range(levels):
        near, far = (level + 1) % 2 * wide * lanes, level % 2 * wide * lanes
        if view.starts[level + 1] == view.starts[max(level - 1, 0)]:
            continue
        for bin in range(bins):
            for z in range(0, lanes, _STEP):
                store(line, edge + z, load(detector, bin * lanes + z, DOUBLE))
            for z in range(0, lanes, _STEP):
                total = _convolve(line, edge + z, 1, blur.along, level, blur.taps[level, 1])
                store(room.padded, (bin + wide - bins) * lanes + z, total)
        for place in range(0, wide * lanes, _STEP):
            middle = place + (wide - bins) // 2 * lanes
            total = _convolve(room.padded, middle, lanes, blur.across, level, blur.taps[level, 0])
            store(planes, far + place, total)
        for sample in range(view.starts[max(level - 1, 0)], view.starts[level]):
            place, row = view.bins[sample] * lanes, view.factor_rows[sample] * row_size
            first, second = view.shares[sample, 0], view.shares[sample, 1]
            for z in range(0, lanes, _STEP):
                for k in range(0, _STEP, 16):
                    prefetch(view.factors, row + _AHEAD * row_size + z + k)
                total = first * load(planes, near + place + z, DOUBLE)
                total += second * load(planes, far + place + z, DOUBLE)
                total *= load(view.factors, row + z * spread, DOUBLE)
                for tap in range(len(taps)):
                    at = place_of(view.pixels[sample, tap]) * lanes + z
                    store(volume, at, load(volume, at, DOUBLE) + view.weights[sample, tap] * total)
