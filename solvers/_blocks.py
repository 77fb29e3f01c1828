"""Sets of views that a solver takes together, and the order in which it takes them."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from solvers._operator import divide, reciprocal
from solvers._problem import Problem
from sysmat._engine.rows.stored import StoredRows
from sysmat._runtime import checks

Order = str | Sequence[int]
_KEPT_SUMS = 2**27  # bytes; if the blocks' column sums take more, they are worked out at each step


class Block:
    """Products over some views, or over all of them, and means over their rays.

    Where weights are negative, the means are taken with their magnitudes if `cautious`.

    Attributes
    ----------
    forward : as the matrix's, but giving only these views' rays.
    """

    def __init__(
        self, problem: Problem, views: np.ndarray | None, cautious: bool, keep_sums: bool
    ) -> None:
        A, self._cautious, self._rays = problem.A, cautious, None
        self._products, self._magnitudes = A.products, A.magnitudes if A.signed else None
        if views is not None:
            self._rays = A.matrix._members[0]._stored.rays_of(views).astype(np.int32)
            self._products = A.matrix._products_over(views)
            self._magnitudes = (
                A.matrix._products_over(views, StoredRows.reweighed) if A.signed else None
            )
        self.forward = self._products.forward
        self._weights = (
            None if problem.weights is None else A.for_each_matrix(self.of(problem.weights))
        )
        self._ones = np.broadcast_to(A.ones(1), (A.matrices, self.of(problem.data[:1]).shape[1]))
        self._scale = self._inverse_sums() if keep_sums else None

    def of(self, sinograms: np.ndarray) -> np.ndarray:
        """The block's own rays."""
        return sinograms if self._rays is None else sinograms.take(self._rays, axis=1)

    def _ray_weights(self) -> np.ndarray:
        return self._ones.copy() if self._weights is None else self._weights

    def _inverse_sums(self) -> np.ndarray:
        weights = self._ray_weights()
        if self._magnitudes is None:
            return reciprocal(self._products.back(weights))
        magnitudes = self._magnitudes.back(weights)
        if self._cautious:
            return reciprocal(magnitudes)
        sums = self._products.back(weights)
        return reciprocal(sums * (sums > magnitudes / 4))  # else they mostly cancel

    def mean_back(self, rays: np.ndarray, unseen: float = 0) -> np.ndarray:
        """For each pixel, the mean of some values over the rays that see it: Aᵀ·W·rays / Aᵀ·W·1."""
        if self._weights is not None:
            rays = self._weights * rays
        if self._scale is None and self._magnitudes is None:  # the sums come along as further lanes
            both = self._products.back(np.concatenate([rays, self._ray_weights()]))
            image, scale = divide(both[: len(rays)], both[len(rays) :]), None
            if unseen:
                scale = reciprocal(both[len(rays) :])
        else:
            scale = self._inverse_sums() if self._scale is None else self._scale
            image = self._products.back(rays)
            image *= scale
        if unseen:
            np.copyto(image, unseen, where=scale == 0)
        return image


def make_blocks(
    problem: Problem, cautious: bool, views: list[np.ndarray] | None = None
) -> list[Block]:
    """Blocks of these views, or one of all. Without ray weights they are kept with the matrix."""
    A, cautious = problem.A, cautious and problem.A.signed

    def make() -> list[Block]:
        if views is None or len(views) == 1:
            return [Block(problem, None, cautious, keep_sums=True)]
        slices = max(A.matrices, 1 if problem.weights is None else len(problem.weights))
        size = len(views) * slices * math.prod(A.image_shape) * A.dtype.itemsize
        keep_sums = size <= _KEPT_SUMS and A.matrix.mode == "memory"
        return [Block(problem, some, cautious, keep_sums) for some in views]

    if problem.weights is not None:
        return make()
    if views is None:
        return A.keep(("all views", cautious), make)
    latest, key = A.keep("blocks", dict), (cautious, len(views), views[0].tobytes())
    if (blocks := latest.get(key)) is None:  # only the last are kept, as they can be large
        latest.clear()
        blocks = latest[key] = make()
    return blocks


def view_count(problem: Problem, solver: str) -> int:
    problem.A.require_matrix(solver)
    if len(problem.A.sinogram_shape) < 2:
        raise ValueError(f"{solver} goes by views: give from_scipy a sinogram_shape (views, bins)")
    return problem.A.sinogram_shape[-2]


def by_angle(problem: Problem, views: np.ndarray) -> np.ndarray:
    """The places of some views in order of angle, from the first one on, where that is known."""
    geometry = problem.A.matrix.geometry
    if geometry is None:
        return np.arange(len(views))
    apexes = geometry._views.apexes[views]
    angles = np.arctan2(apexes[:, -1], apexes[:, -2])
    return np.argsort((angles - angles[0] + 1e-9) % (2 * np.pi), stable=True)


def passes(order: Order, ranked: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """The order of each pass over some blocks. `ranked` lists them so that neighbours are alike."""
    count = len(ranked)
    if not isinstance(order, str):
        if np.ndim(order) != 1 or sorted(order) != list(range(count)):
            raise ValueError(f"order must name each of the {count} views or blocks once")
        return itertools.repeat(np.array(order, int))
    if checks.choice("order", order, ("golden", "sequential", "random")) == "random":
        random = np.random.default_rng(checks.integer("seed", seed, least=0))
        return (random.permutation(count) for _ in itertools.count())
    if order == "sequential":
        return itertools.repeat(np.arange(count))
    return itertools.repeat(
        ranked[np.argsort(np.argsort(np.arange(count) * 0.6180339887498949 % 1))]
    )
