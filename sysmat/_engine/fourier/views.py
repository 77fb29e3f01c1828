"""Between the samples and the sinogram. Two views share a lane, as one complex signal.

The samples are (groups of 16 views, frequencies, 32). Those beyond the period alias, as they do
on a detector.
"""

from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.fft import POINT, Transform, clear, fft, read_rows, write_inverse
from sysmat._engine.simd import (
    DOUBLE,
    LANES,
    SINGLE,
    conjugate,
    load,
    plus_minus_i,
    rotate,
    store,
    zeros,
)
from sysmat._runtime.jit import inline, kernel

FINE = 32  # frequencies that share a coarse phase


class Phases(NamedTuple):
    """
    Attributes
    ----------
    starts : where the view of each lane begins in the sinogram.
    signs : (groups, 32) what conjugates the views that need it.
    phases : (groups, FINE + coarse ones, 32) a sample's is the product of a fine and a coarse one.
    """

    transform: Transform
    bins: int
    starts: np.ndarray
    signs: np.ndarray
    phases: np.ndarray


@inline
def _shifted(value: Any, phases: np.ndarray, group: int, m: int) -> Any:
    fine = POINT * (group * phases.shape[1] + m % FINE)
    coarse = POINT * (group * phases.shape[1] + FINE + m // FINE)
    value = rotate(value, load(phases, fine, SINGLE), load(phases, fine + LANES, SINGLE))
    return rotate(value, load(phases, coarse, SINGLE), load(phases, coarse + LANES, SINGLE))


@kernel
def to_views(
    plan: Phases,
    blocks: tuple[int, int],
    sinogram: np.ndarray,
    samples: np.ndarray,
    buffer: np.ndarray,
    stage: np.ndarray,
) -> None:
    """Transform a range of blocks of 32 views."""
    transform, bins, starts, signs, phases = plan
    period, count = len(transform.twiddles), samples.shape[1]
    for block in range(blocks[0], blocks[1]):
        left, right = 2 * block, 2 * block + 1
        clear(buffer, 0, period)
        k = 0
        for m in range(count):
            a = load(signs, POINT * left, DOUBLE) * load(
                samples, POINT * (left * count + m), DOUBLE
            )
            b = load(signs, POINT * right, DOUBLE) * load(
                samples, POINT * (right * count + m), DOUBLE
            )
            own, mirrored = plus_minus_i(
                _shifted(a, phases, left, m), _shifted(b, phases, right, m)
            )
            store(buffer, POINT * k, load(buffer, POINT * k, DOUBLE) + own)
            at = POINT * (period - k if k else 0)
            store(buffer, at, load(buffer, at, DOUBLE) + conjugate(mirrored))
            k = k + 1 if k + 1 < period else 0
        fft(buffer, transform)
        some = starts[POINT * block : POINT * (block + 1)]
        write_inverse(buffer, transform.places, sinogram, some, bins, stage)


@kernel
def from_views(
    plan: Phases,
    blocks: tuple[int, int],
    sinogram: np.ndarray,
    samples: np.ndarray,
    buffer: np.ndarray,
    stage: np.ndarray,
) -> None:
    """The transpose of `to_views`."""
    transform, bins, starts, signs, phases = plan
    places, period, count = transform.places, len(transform.twiddles), samples.shape[1]
    for block in range(blocks[0], blocks[1]):
        left, right = 2 * block, 2 * block + 1
        read_rows(buffer, sinogram, starts[POINT * block : POINT * (block + 1)], bins, stage)
        fft(buffer, transform)
        k = 0
        for m in range(count):
            # These are the conjugates, so that the phases serve as they are.
            own = conjugate(load(buffer, places[np.uint64(k)], DOUBLE))
            mirrored = load(buffer, places[np.uint64(period - k)], DOUBLE)
            a = _shifted(own + mirrored, phases, left, m)
            b = _shifted(plus_minus_i(zeros(buffer, DOUBLE), own - mirrored)[0], phases, right, m)
            store(
                samples,
                POINT * (left * count + m),
                load(signs, POINT * left, DOUBLE) * conjugate(a),
            )
            store(
                samples,
                POINT * (right * count + m),
                load(signs, POINT * right, DOUBLE) * conjugate(b),
            )
            k = k + 1 if k + 1 < period else 0
