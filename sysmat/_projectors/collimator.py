"""In-plane collimator blur, laid over the rows of any method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sysmat._geometry.grid import Grid
from sysmat._geometry.views import Rays
from sysmat._projectors.rows import NEGLIGIBLE, Rows, collect, emit, nonzero
from sysmat._runtime import checks
from sysmat._runtime.jit import inline, kernel

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_CUT = 4.0  # standard deviations; the Gaussian is lowered so as to reach 0 there


@dataclass(frozen=True, kw_only=True)
class Collimator:
    """A parallel-hole collimator. It spreads a point over a Gaussian, and keeps its total.

    Parameters
    ----------
    orbit_radius : the distance from the axis to the camera's face.
    fwhm : the full width at half maximum for a point on the face.
    slope : what the full width gains per unit of distance from the face.
    """

    orbit_radius: float
    fwhm: float
    slope: float

    def __post_init__(self) -> None:
        vars(self).update(
            orbit_radius=checks.positive("orbit_radius", self.orbit_radius),
            fwhm=checks.non_negative("fwhm", self.fwhm),
            slope=checks.non_negative("slope", self.slope),
        )


def blur(
    collimator: Collimator, trace: Callable[[Rays], Rows], grid: Grid, rays: Rays, dtype: np.dtype
) -> Rows:
    """Each blurred row gathers the sharp rows about it, also those beyond the detector's ends."""
    views = rays.views
    to_sigma = _SIGMA_PER_FWHM * np.linalg.norm(views.cameras[:, 0, :2], axis=1)  # in bins
    widest = collimator.fwhm + collimator.slope * (collimator.orbit_radius + grid.radius)
    reach = math.ceil(_CUT * widest * to_sigma.max())
    span = views.detector_shape[0] + 2 * reach
    keys = rays.view_numbers * span + rays.positions[:, 0].astype(int)
    needed = np.unique(keys[:, None] + np.arange(2 * reach + 1))
    view_numbers, bins = np.divmod(needed, span)
    sharp = trace(Rays(views, view_numbers, bins[:, None] - float(reach)))

    owners = np.repeat(view_numbers, np.diff(sharp.indptr))
    pixels = np.column_stack(np.unravel_index(sharp.indices, grid.shape))
    toward = np.einsum(
        "ij,ij->i", (pixels + 0.5 - np.divide(grid.shape, 2)) * grid.spacing, views.apexes[owners]
    )
    widths = collimator.fwhm + collimator.slope * np.maximum(collimator.orbit_radius - toward, 0)
    sigmas = np.maximum(widths * to_sigma[owners], 1e-3)
    capacity = int((2 * _CUT * sigmas + 1).sum() * len(rays) / len(needed)) + 1
    arguments = (sharp, sigmas, np.searchsorted(needed, keys), reach, grid.size)
    return nonzero(collect(_blur, len(rays), capacity, dtype, *arguments))


@inline
def _bell(offset: int, sigma: float) -> float:
    return np.exp(-0.5 * (offset / sigma) ** 2) - np.exp(-0.5 * _CUT**2)


@kernel
def _blur(
    sharp: Rows, sigmas: np.ndarray, firsts: np.ndarray, reach: int, pixels: int, out: Rows
) -> None:
    scaled = np.empty(len(sigmas))
    for entry, sigma in enumerate(sigmas):
        total = _bell(0, sigma)
        for offset in range(1, int(_CUT * sigma) + 1):
            total += 2 * _bell(offset, sigma)
        scaled[entry] = sharp.data[entry] / total
    sums, seen_by, touched = np.zeros(pixels), np.full(pixels, -1), np.empty(pixels, np.int64)
    count = 0
    for ray, first in enumerate(firsts):
        found, largest = 0, 0.0
        for offset in range(-reach, reach + 1):
            row = first + reach + offset
            for entry in range(sharp.indptr[row], sharp.indptr[row + 1]):
                if abs(offset) < _CUT * sigmas[entry]:
                    pixel = sharp.indices[entry]
                    if seen_by[pixel] != ray:
                        seen_by[pixel], touched[found], sums[pixel] = ray, pixel, 0.0
                        found += 1
                    sums[pixel] += scaled[entry] * _bell(offset, sigmas[entry])
                    largest = max(largest, abs(sums[pixel]))
        for pixel in touched[:found]:
            count = emit(out, count, pixel, sums[pixel], NEGLIGIBLE * largest)
        out.indptr[ray + 1] = count
