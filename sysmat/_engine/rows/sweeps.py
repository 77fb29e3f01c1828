"""A whole pass of SART or ART, view by view, in one kernel on all threads.

Without bounds, ART's steps within a view have a closed form. With G = AAᵀ for the view, and r its
residual before any of them, step i is cᵢ = λ·(rᵢ − Σⱼ<ᵢ Gᵢⱼ·cⱼ) / Gᵢᵢ. Only neighbouring rays share
pixels, so G is a narrow band. A view then costs one product each way, as it does in SART.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.rows.by_view import ViewTables, project, spread, view_tables
from sysmat._engine.rows.relay import claim, finish, new_counters, wait
from sysmat._engine.rows.stored import StoredRows
from sysmat._engine.rows.tiling import TILE_PIXELS
from sysmat._engine.simd import Width, aligned_zeros
from sysmat._engine.sweep import Sweep, SweepInputs
from sysmat._runtime.jit import kernel
from sysmat._runtime.threads import run_all

_ENTRIES_PER_THREAD = 30_000  # of one view
_ENTRIES_PER_CALL = 2**26  # Ctrl-C is heard between calls


def as_lanes(
    stack: np.ndarray | None, slices: int, places: Any = slice(None), length: int = 0
) -> Any:
    """Slices side by side, in a power of two of lanes. A single slice serves for all."""
    if stack is None:
        return None
    lanes = aligned_zeros((length or stack.shape[1], 1 << (slices - 1).bit_length()), stack.dtype)
    lanes[places, :slices] = stack.T
    return lanes


class _State(NamedTuple):
    """What the threads of a sweep share.

    Attributes
    ----------
    tiles, first_tiles : the tiles, share by share, and where each share begins.
    rays : (3, detector rows, views, bins, lanes) the data, the steps and the weights.
    sums : (2, shares, slots, lanes) each share's projection of this view and of the last.
    wide : the lanes of what a ray sends back, which in SART are its step and then its weight.
    """

    tiles: np.ndarray
    first_tiles: np.ndarray
    rays: np.ndarray
    sums: np.ndarray
    width: Width
    wide: Width


class ViewSweeps:
    """What all sweeps on one matrix share. Its rows must be in memory."""

    def __init__(self, stored: StoredRows, threads: int) -> None:
        self._stored = stored  # keeps alive the arrays whose addresses are in the tables
        self._tables, self._slots = view_tables(stored)
        self._nnz = int(stored.ray_sizes().sum(dtype=np.int64))
        per_view = self._nnz // stored.folding.rows.shape[-2]
        self._shares = int(np.clip(per_view // _ENTRIES_PER_THREAD, 1, threads))
        tiling = stored.tiling
        families = np.searchsorted(tiling.family_starts, np.arange(len(tiling)), "right")
        owners = families % self._shares
        self._tiles = np.argsort(owners, stable=True)
        self._first_tiles = np.searchsorted(owners[self._tiles], np.arange(self._shares + 1))

    def sart(self, inputs: SweepInputs, least: float) -> Sweep:
        """A pixel's sum of weights in one view counts as 0 below `least`."""
        state = self._lay_out(inputs, 2)
        floors = (least * state.rays[2].max(axis=(0, 1, 2))).astype(inputs.data.dtype)
        lower, upper = (self._tiled(a, len(inputs.data)) for a in (inputs.lower, inputs.upper))
        return partial(self._run, state, (None, floors, lower, upper))

    def art(self, inputs: SweepInputs, gram: np.ndarray) -> Sweep:
        """`gram` holds the bands of G, (views, bins, k). There can be no bounds."""
        norms = np.maximum(gram[..., 0].ravel(), np.finfo(gram.dtype).tiny)
        state = self._lay_out(inputs._replace(steps=inputs.steps / norms), 1)
        return partial(self._run, state, (gram, None, None, None))

    def _lay_out(self, inputs: SweepInputs, values_per_ray: int) -> _State:
        data, shape = inputs.data, self._stored.folding.rows.shape[-2:]
        weights = np.ones_like(data[:1]) if inputs.weights is None else inputs.weights
        rays = np.stack([as_lanes(stack, len(data)) for stack in (data, inputs.steps, weights)])
        width = (0,) * rays.shape[-1]
        sums = aligned_zeros((2, self._shares, self._slots + 16, len(width)), data.dtype)
        rays = rays.reshape(3, -1, *shape, len(width))
        return _State(self._tiles, self._first_tiles, rays, sums, width, width * values_per_ray)

    def _tiled(self, stack: np.ndarray | None, slices: int) -> np.ndarray:
        return as_lanes(stack, slices, self._tables.places, len(self._tiles) * TILE_PIXELS)

    def _run(self, state: _State, rule: tuple[Any, ...], x: np.ndarray, order: np.ndarray) -> None:
        image, shares = self._tiled(x, len(x)), self._shares
        calls = min(1 + self._nnz // _ENTRIES_PER_CALL, len(order))
        for views in np.array_split(order, calls):
            work = partial(_sweep, self._tables, state, image, views, *rule, new_counters(shares))
            run_all(work, range(shares), shares)
        x[:] = image[self._tables.places, : len(x)].T


@kernel
def _sweep(
    tables: ViewTables,
    state: _State,
    image: np.ndarray,
    views: np.ndarray,
    gram: np.ndarray | None,
    floors: np.ndarray | None,
    lower: np.ndarray | None,
    upper: np.ndarray | None,
    counters: np.ndarray,
    own: int,
) -> None:
    """In each step, a share's tiles take the last view's update and are projected for the next."""
    tiles, first_tiles, rays, sums, width, wide = state
    shares = len(first_tiles) - 1
    values = np.zeros((sums.shape[2], len(wide)), image.dtype)
    buffer = np.zeros((TILE_PIXELS, len(wide)), image.dtype)
    for step in range(len(views) + 1):
        past = views[step - 1]
        for turn in range(shares):
            share = (own + turn) % shares
            if not claim(counters, share, step):
                continue
            if step > 0:
                projected = sums[1 - step % 2]
                _solve(tables.slots[past], rays[:, :, past], projected, past, gram, width, values)
            mine, end = sums[step % 2, share], first_tiles[share + 1] - 1
            mine[:] = 0
            for place in range(first_tiles[share], end + 1):
                tile = tiles[place]
                later, last = tiles[min(place + 2, end)], tiles[min(place + 6, end)]
                start = tile * TILE_PIXELS
                if step > 0 and floors is None:
                    spread(tables, past, (tile, tile, last), wide, values, image, start)
                if step > 0 and floors is not None:
                    spread(tables, past, (tile, tile, last), wide, values, buffer, 0)
                    _add_means(buffer, floors, width, start, image, lower, upper)
                if step < len(views):
                    project(tables, views[step], (tile, later, last), width, image, mine)
            finish(counters)
        wait(counters, (step + 1) * shares)


@kernel
def _solve(
    slots: np.ndarray,
    rays: np.ndarray,
    sums: np.ndarray,
    view: int,
    gram: np.ndarray | None,
    width: Width,
    values: np.ndarray,
) -> None:
    """What each ray of a view sends back: ART's step; or SART's, and then the ray's weight."""
    values[:] = 0
    for ray, slot in enumerate(slots):
        line, position = divmod(ray, rays.shape[2])
        for lane in range(len(width)):
            residual = rays[0, line, position, lane]
            for share in range(len(sums)):
                residual -= sums[share, slot, lane]
            if gram is None:
                values[slot, len(width) + lane] = rays[2, line, position, lane]
            else:
                for k in range(1, min(ray + 1, gram.shape[2])):
                    residual -= gram[view, ray, k] * values[slots[ray - k], lane]
            values[slot, lane] = residual * rays[1, line, position, lane]


@kernel
def _add_means(
    buffer: np.ndarray,
    floors: np.ndarray,
    width: Width,
    start: int,
    image: np.ndarray,
    lower: np.ndarray | None,
    upper: np.ndarray | None,
) -> None:
    lanes, sums, flat = len(width), buffer.reshape(-1), image.reshape(-1)
    for k in range(TILE_PIXELS * lanes):
        pixel, lane, at = k // lanes, k % lanes, np.uint64(start * lanes + k)
        total = sums[np.uint64(2 * pixel * lanes + lane)]
        weight = sums[np.uint64((2 * pixel + 1) * lanes + lane)]
        mean = total / weight if weight > floors[np.uint64(lane)] else image.dtype.type(0)
        value = flat[at] + mean
        if lower is not None:
            value = max(value, lower.reshape(-1)[at])
        if upper is not None:
            value = min(value, upper.reshape(-1)[at])
        flat[at] = value
    for k in range(len(sums)):
        sums[k] = 0
