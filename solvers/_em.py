"""Expectation maximisation for Poisson counts: MLEM, and its ordered-subsets form."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers._algebra import multiply
from solvers._blocks import Block, Order, make_blocks, passes, view_count
from solvers._loop import Callback, Iterate, Result, run
from solvers._problem import Bounds, Problem
from solvers._stopping import Stop
from sysmat._runtime import checks

_CUSHION = 0.01  # of the largest count


def mlem(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 50,
    *,
    background: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """MLEM (Shepp and Vardi 1982): x ← x · Aᵀ(b / (Ax + background)) / Aᵀ1.

    It converges to the most likely non-negative image. By default it starts from ones, with zeros
    in the pixels that no ray sees. Negative data are clipped to 0, with a warning.

    Parameters
    ----------
    background : array, optional
        The expected counts from scatter; it is broadcast to the sinogram.

    The others are those of all `solvers`.
    """
    problem = Problem(A, sinogram, x0, weights, bounds)
    blocks = make_blocks(problem, cautious=False)
    iterates = _iterates(problem, blocks, itertools.repeat([0]), background)
    return run(iterates, problem, iterations, stop, callback, progress)


def osem(
    A: LinearOperator,
    sinogram: ArrayLike,
    iterations: int = 6,
    *,
    subsets: int | None = None,
    background: ArrayLike | None = None,
    order: Order = "sequential",
    seed: int = 0,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    stop: Stop = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """OS-EM (Hudson and Larkin 1994): the update of `mlem`, for one subset of the views at a time.

    Subset k of S holds the views k, k + S, k + 2S and so on; by default there are 8. A pass does
    about as much as S iterations of MLEM, but ends in a cycle near the solution instead of
    converging.
    """
    problem = Problem(A, sinogram, x0, weights, bounds)
    count = view_count(problem, "osem")
    subsets = min(8, count) if subsets is None else checks.integer("subsets", subsets)
    if subsets > count:
        raise ValueError(f"subsets is {subsets}, but there are only {count} views")
    orders = passes(order, np.arange(subsets), seed)
    views = [np.arange(first, count, subsets) for first in range(subsets)]
    iterates = _iterates(problem, make_blocks(problem, False, views), orders, background)
    return run(iterates, problem, iterations, stop, callback, progress)


def _iterates(
    problem: Problem, blocks: list[Block], orders: Iterator[ArrayLike], background: ArrayLike | None
) -> Iterator[Iterate]:
    counts = problem.data
    if negative := np.count_nonzero(counts < 0):
        warnings.warn(f"clipped {negative:,} negative values of the sinogram to 0", stacklevel=4)
        counts = problem.data = np.maximum(counts, 0)
        problem.total = problem.norm(counts)
    scatter = None
    if background is not None:
        scatter = checks.non_negative_array("background", background)
        scatter = problem.spread("background", scatter, problem.A.sinogram_shape)
    x = problem.start(default=lambda: _seen(problem))
    if x.min() < 0:
        raise ValueError("x0 must not be negative for expectation maximisation")
    negligible = np.finfo(x.dtype).tiny ** 0.7  # smaller numbers would soon slow the CPU down
    for order in orders:
        expected = problem.A.forward(x)
        if scatter is not None:
            expected += scatter
        yield Iterate(x, counts - expected)
        for place, index in enumerate(np.ravel(order)):
            block = blocks[index]
            expected = block.A.forward(x) if place else block.of(expected)
            if place and scatter is not None:
                expected += block.of(scatter)
            ratio = _ratio(block.of(counts), expected, negligible, problem.A.signed)
            multiply(x, block.mean_back(ratio, unseen=1), negligible, problem.A.threads)
            problem.clip(x)
        del expected, ratio


def _ratio(measured: np.ndarray, expected: np.ndarray, least: float, signed: bool) -> np.ndarray:
    """It takes the place of `expected`."""
    if signed:  # weights may cancel a projection, which must not be divided by
        cushion = _CUSHION * measured.max(axis=1, keepdims=True) + least
        return np.where(measured > 0, measured + cushion, 0) / (expected.clip(0) + cushion)
    np.copyto(expected, np.inf, where=expected <= least)
    return np.divide(measured, expected, out=expected)


def _seen(problem: Problem) -> np.ndarray:
    """The pixels that any ray sees."""

    def find() -> np.ndarray:
        ones = problem.weigh(problem.A.ones(problem.A.rays))
        return make_blocks(problem, cautious=False)[0].mean_back(ones) > 0

    return problem.A.keep("seen pixels", find) if problem.weights is None else find()
