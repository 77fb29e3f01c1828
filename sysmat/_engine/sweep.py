"""A sweep is one pass of SART or ART. Its steps are too short to take from Python."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Changes (slices, pixels) in place, by a pass over the views in some order.
Sweep = Callable[[np.ndarray, np.ndarray], None]


class SweepInputs(NamedTuple):
    """Stacks of flat slices, of which a single one serves for all.

    Attributes
    ----------
    data, steps, weights : what each ray has measured, what its residual is multiplied by, and how
        much it counts in SART's mean for a pixel.
    lower, upper : each pixel's bounds.
    """

    data: np.ndarray
    steps: np.ndarray
    weights: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    def of(self, slices: slice) -> "SweepInputs":
        parts: list[Any] = [a if a is None or len(a) == 1 else a[slices] for a in self]
        return SweepInputs(*parts)


def in_parts(parts: Sequence[tuple[slice, Sweep]]) -> Sweep:
    """The sweep of a stack, from a sweep for each of some parts of it."""

    def sweep(x: np.ndarray, order: np.ndarray) -> None:
        for slices, part in parts:
            part(x[slices], order)

    return sweep
