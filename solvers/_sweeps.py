"""A whole pass of SART or ART, view by view, in one kernel on all threads.

Without bounds, ART's steps within a view have a closed form. With G = AAᵀ for the view, and r its
residual before any of them, step i is cᵢ = λ·(rᵢ − Σⱼ<ᵢ Gᵢⱼ·cⱼ) / Gᵢᵢ. Only neighbouring rays share
pixels, so G is a narrow band. A view then costs one product each way, as it does in SART.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from solvers._problem import Problem
from sysmat._engine.rows.by_view import ViewTables, project, spread, view_tables
from sysmat._engine.rows.kernels import Width
from sysmat._engine.rows.products import aligned_zeros
from sysmat._engine.rows.relay import claim, finish, new_baton, wait
from sysmat._engine.rows.tiling import TILE_PIXELS
from sysmat._runtime.jit import kernel
from sysmat._runtime.threads import run_all

_MOST_LANES = 8
_ENTRIES_PER_THREAD = 30_000  # of one view
_ENTRIES_PER_CALL = 2**26  # Ctrl-C is heard between calls


def batches(problem: Problem) -> Iterator[tuple[Any, slice]]:
    """Each matrix, with slices of its own that fit the lanes."""
    members = problem.A.matrix._members
    size = _MOST_LANES if len(members) == 1 else 1
    for first in range(0, problem.slices, size):
        yield members[first % len(members)], slice(first, min(first + size, problem.slices))


def as_lanes(
    stack: np.ndarray | None, slices: slice, places: Any = slice(None), length: int = 0
) -> Any:
    """Some slices side by side, in a power of two of lanes. A single slice serves for all."""
    if stack is None:
        return None
    count = slices.stop - slices.start
    lanes = aligned_zeros((length or stack.shape[1], 1 << (count - 1).bit_length()), stack.dtype)
    lanes[places, :count] = (stack if len(stack) == 1 else stack[slices]).T
    return lanes


def sweep(
    problem: Problem,
    matrix: Any,
    slices: slice,
    order: np.ndarray,
    x: np.ndarray,
    scales: np.ndarray,
    gram: np.ndarray | None,
) -> None:
    """One pass over the views, in place: of ART if given the bands of G, else of SART.

    `scales` multiplies each ray's residual.
    """
    stored = matrix._stored
    tables, slots = matrix._keep("view tables", lambda: view_tables(stored))
    tiled = (slices, tables.places, len(stored.tiling) * TILE_PIXELS)
    image, lower, upper = (as_lanes(stack, *tiled) for stack in (x, problem.lower, problem.upper))
    weights = problem.A.ones(*matrix.sinogram_shape) if problem.weights is None else problem.weights
    rays = np.stack([as_lanes(stack, slices) for stack in (problem.data, scales, weights)])
    rays = rays.reshape(3, -1, len(order), matrix.sinogram_shape[-1], image.shape[1])
    width = (0,) * image.shape[1]
    # A pixel's sum of weights in one view counts as 0 below a millionth of its usual value.
    least = (
        1e-6
        * matrix._keep("sum", lambda: float(matrix.forward(np.ones(matrix.image_shape)).sum()))
        / len(order)
        / x.shape[1]
    )
    floors = (least * rays[2].max(axis=(0, 1, 2))).astype(x.dtype)

    per_view = matrix.nnz / len(order)
    shares = int(np.clip(per_view // _ENTRIES_PER_THREAD, 1, matrix._threads))
    families = np.searchsorted(stored.tiling.family_starts, np.arange(len(stored.tiling)), "right")
    tiles = np.argsort(families % shares, stable=True)
    firsts = np.searchsorted((families % shares)[tiles], np.arange(shares + 1))
    sums = aligned_zeros((2, shares, slots + 16, len(width)), x.dtype)
    rule = (
        width * (2 if gram is None else 1),
        gram,
        None if gram is not None else floors,
        lower,
        upper,
    )
    for views in np.array_split(order, min(1 + matrix.nnz // _ENTRIES_PER_CALL, len(order))):
        arguments = (
            new_baton(shares),
            tables,
            views,
            tiles,
            firsts,
            width,
            image,
            rays,
            sums,
            *rule,
        )
        run_all(lambda own, arguments=arguments: _sweep(own, *arguments), range(shares), shares)  # type: ignore[misc]
    x[slices] = image[tables.places, : slices.stop - slices.start].T


@kernel
def _sweep(
    own: int,
    baton: np.ndarray,
    tables: ViewTables,
    views: np.ndarray,
    tiles: np.ndarray,
    firsts: np.ndarray,
    width: Width,
    image: np.ndarray,
    rays: np.ndarray,
    sums: np.ndarray,
    wide: Width,
    gram: np.ndarray | None,
    floors: np.ndarray | None,
    lower: np.ndarray | None,
    upper: np.ndarray | None,
) -> None:
    """In each step, a share's tiles take the last view's update and are projected for the next."""
    shares = len(firsts) - 1
    values, buffer = (
        np.zeros((sums.shape[2], len(wide)), image.dtype),
        np.zeros((TILE_PIXELS, len(wide)), image.dtype),
    )
    for step in range(len(views) + 1):
        for turn in range(shares):
            share = (own + turn) % shares
            if not claim(baton, share, step):
                continue
            if step > 0:
                _solve(
                    tables.slots[views[step - 1]],
                    rays[:, :, views[step - 1]],
                    sums[1 - step % 2],
                    views[step - 1],
                    gram,
                    width,
                    values,
                )
            mine, end = sums[step % 2, share], firsts[share + 1] - 1
            mine[:] = 0
            for place in range(firsts[share], end + 1):
                tile, later, last = (
                    tiles[place],
                    tiles[min(place + 2, end)],
                    tiles[min(place + 6, end)],
                )
                if step > 0 and floors is None:
                    spread(
                        tables,
                        views[step - 1],
                        tile,
                        tile,
                        last,
                        wide,
                        values,
                        image,
                        tile * TILE_PIXELS,
                    )
                if step > 0 and floors is not None:
                    spread(tables, views[step - 1], tile, tile, last, wide, values, buffer, 0)
                    _add_means(buffer, floors, width, tile * TILE_PIXELS, image, lower, upper)
                if step < len(views):
                    project(tables, views[step], tile, later, last, width, image, mine)
            finish(baton)
        wait(baton, (step + 1) * shares)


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
        total, weight = (
            sums[np.uint64(2 * pixel * lanes + lane)],
            sums[np.uint64((2 * pixel + 1) * lanes + lane)],
        )
        value = flat[at] + (
            total / weight if weight > floors[np.uint64(lane)] else image.dtype.type(0)
        )
        if lower is not None:
            value = max(value, lower.reshape(-1)[at])
        if upper is not None:
            value = min(value, upper.reshape(-1)[at])
        flat[at] = value
    for k in range(len(sums)):
        sums[k] = 0
