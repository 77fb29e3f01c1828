"""A view's rotation, laid out for the kernels, with the attenuation on the way to each sample."""

from typing import NamedTuple

import numpy as np

from sysmat._engine.simd import DOUBLE, aligned_empty
from sysmat._projectors.rows import Rows
from sysmat._runtime.jit import inline, kernel


def lanes_for(depth: int) -> int:
    return -(-depth // len(DOUBLE)) * len(DOUBLE)


@inline
def place_of(pixel: int) -> int:
    """In a volume with a few gaps, without which its rows would compete for cache lines."""
    return pixel + (pixel >> 7)


class Depths(NamedTuple):
    """For each row of a turned image: the level before it, and its shares in that and the next."""

    levels: np.ndarray
    shares: np.ndarray


class Body(NamedTuple):
    """An attenuation map as (pixels, lanes), and which of its pixels are not 0 in every slice."""

    mu: np.ndarray
    is_filled: np.ndarray


class PackedView(NamedTuple):
    """
    Attributes
    ----------
    starts : the first sample after each level.
    pixels, weights : (samples, taps)
    bins, shares, factor_rows : of each sample.
    factors : (rows, lanes) the part of a sample's photons that reaches the camera. Samples outside
        the body share rows.
    """

    starts: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray
    bins: np.ndarray
    shares: np.ndarray
    factor_rows: np.ndarray
    factors: np.ndarray


class PackedViews(list[PackedView]):
    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for view in self for array in view)


def pack_view(
    rows: Rows, taps: int, depths: Depths, levels: int, step: float, body: Body
) -> PackedView:
    """`rows` are those of a turned image, from the camera on."""
    dtype, sizes = rows.data.dtype, np.diff(rows.indptr).reshape(len(depths.levels), -1)
    count, width = np.count_nonzero(sizes), sizes.shape[1]
    firsts = np.searchsorted(depths.levels, np.arange(levels + 1))
    view = PackedView(
        np.zeros(levels + 1, np.int64),
        np.zeros((count, taps), np.uint32),
        np.zeros((count, taps), dtype),
        np.empty(count, np.uint32),
        np.empty((count, 2), dtype),
        np.empty(count, np.uint32),
        np.empty((0, 0), dtype),
    )
    needed = _arrange(rows, width, firsts, depths.shares * step, body.is_filled, view)
    view = view._replace(factors=aligned_empty((needed, body.mu.shape[1]), dtype))
    _sum_paths(view, body.mu, dtype.type(step), np.zeros((width, body.mu.shape[1]), dtype))
    np.exp(view.factors, out=view.factors)
    return view


@kernel
def _arrange(
    rows: Rows,
    width: int,
    firsts: np.ndarray,
    shares: np.ndarray,
    is_filled: np.ndarray,
    view: PackedView,
) -> int:
    """Put the samples in order of level, bin and depth. Returns the number of rows of factors."""
    sample, needed = 0, 1
    latest, was_inside = np.zeros(width, np.uint32), np.zeros(width, np.bool_)
    for level in range(len(firsts) - 1):
        for bin in range(width):
            for depth in range(firsts[level], firsts[level + 1]):
                first, end = rows.indptr[depth * width + bin], rows.indptr[depth * width + bin + 1]
                if first == end:
                    continue
                is_inside = False
                view.pixels[sample] = rows.indices[first]
                for tap in range(min(end - first, view.pixels.shape[1])):
                    view.pixels[sample, tap] = rows.indices[first + tap]
                    view.weights[sample, tap] = rows.data[first + tap]
                    is_inside |= is_filled[rows.indices[first + tap]]
                if is_inside or was_inside[bin]:
                    latest[bin], needed = needed, needed + 1
                view.bins[sample], view.factor_rows[sample] = bin, latest[bin]
                view.shares[sample, 0], view.shares[sample, 1] = shares[depth, 0], shares[depth, 1]
                was_inside[bin], sample = is_inside, sample + 1
        view.starts[level + 1] = sample
    return needed


@kernel
def _sum_paths(view: PackedView, mu: np.ndarray, step: float, paths: np.ndarray) -> None:
    """Fill the factors with their logarithms. A sample attenuates itself by half."""
    view.factors[0], filled, zero, half = 0, 0, mu.dtype.type(0), mu.dtype.type(0.5)
    for sample in range(len(view.bins)):
        if view.factor_rows[sample] <= filled:
            continue
        filled += 1
        out, path = view.factors[filled], paths[view.bins[sample]]
        out[:] = 0
        for tap in range(view.pixels.shape[1]):
            weight, column = step * view.weights[sample, tap], mu[view.pixels[sample, tap]]
            for z in range(len(out)):
                out[z] += weight * column[z]
        for z in range(len(out)):
            own = max(out[z], zero)
            out[z] = max(-path[z] - half * own, mu.dtype.type(-40))  # denormal numbers are slow
            path[z] += own
