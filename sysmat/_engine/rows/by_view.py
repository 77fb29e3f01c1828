"""Products with one view at a time, on an image that stays in tiles, with slices as the lanes.

A view's rays come from a few *sources*: a group of stored rows under one symmetry. For so few
entries, copying each tile through the symmetry would cost more than the product, so the entries'
pixels go through a small table instead.
"""

from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.rows.kernels import Width, add_quad, four_pixels
from sysmat._engine.rows.stored import Run, StoredRows
from sysmat._engine.rows.tiling import TILE_PIXELS, Tiling
from sysmat._engine.simd import add, load, multiply_add, pointer, prefetch, store, zeros_like
from sysmat._geometry.grid import transform
from sysmat._projectors.rows import row_starts
from sysmat._runtime.jit import inline, kernel


class ViewTables(NamedTuple):
    """
    Attributes
    ----------
    sources : (sources, 8) the addresses of a chunk's four arrays, the length of its groups' axis,
        the group, the symmetry, and what to add to a piece's row to get its slot.
    first_sources : each view's first source, and then their number.
    slots : (views, rays of a view) where each ray is among the rows of its view's sources.
    tiles : (16, tiles, 2) for a symmetry and a tile of the image, the stored rows' tile, and the
        pixel of the former onto which the first pixel of the latter falls.
    offsets : (16, 256) for a symmetry, how far from there each of the stored tile's pixels falls.
    places : each pixel's place in the tiled image.
    """

    sources: np.ndarray
    first_sources: np.ndarray
    slots: np.ndarray
    tiles: np.ndarray
    offsets: np.ndarray
    places: np.ndarray


def view_tables(stored: StoredRows) -> tuple[ViewTables, int]:
    """The tables, and the most slots that a view needs. All rows must be, and stay, in memory."""
    layout, folding, tiling = stored.layout, stored.folding, stored.tiling
    sources, counts, slots, most = [], [], [], 0
    for view in range(folding.rows.shape[-2]):
        rows, symmetries = (
            array[..., view, :].ravel() for array in (folding.rows, folding.symmetries)
        )
        keys, owners = np.unique(16 * layout.groups_of(rows) + symmetries, return_inverse=True)
        firsts, ends = layout.group_starts[keys // 16], layout.group_starts[keys // 16 + 1]
        starts = row_starts(ends - firsts)
        shifts, most = starts[:-1] - firsts, max(most, int(starts[-1]))
        slots.append((rows + shifts[owners]).astype(np.int32))
        counts.append(len(keys))
        for key, shift in zip(keys.tolist(), shifts, strict=True):
            group, symmetry = divmod(key, 16)
            packed, first = stored.hold(Run(layout.group_chunks[group], group, group + 1))
            place = (
                packed.starts.shape[1],
                group - first,
                symmetry,
                layout.group_starts[first] + shift,
            )
            sources.append((*(array.ctypes.data for array in packed), *place))

    codes = (
        (tiling.line_codes[:, None] + tiling.column_codes).astype(np.int64).reshape(tiling.shape)
    )
    places = (
        tiling.numbers[codes // TILE_PIXELS].astype(np.int64) * TILE_PIXELS + codes % TILE_PIXELS
    )
    tiles, offsets = np.zeros((16, len(tiling), 2), np.int32), np.zeros((16, TILE_PIXELS), np.int32)
    for symmetry in stored.symmetries:
        landed, pixels = np.divmod(
            transform(places, symmetry)[tuple(tiling.boxes[:, :3].T)], TILE_PIXELS
        )
        tiles[symmetry, landed] = np.column_stack([np.arange(len(tiling)), pixels])
        offsets[symmetry] = tiling.within @ Tiling(tiling.tile_shape).walk(symmetry)[1:]
    tables = (np.array(sources, np.int64), row_starts(np.array(counts)), np.array(slots))
    return ViewTables(*tables, tiles, offsets, places.ravel()), most


@inline
def _open(
    tables: ViewTables, k: int, tile: int, later: int, last: int, dtype: np.dtype
) -> tuple[Any, ...]:
    """A source's first and end piece for a tile, its first quad, and the tile's first pixel.

    It also prefetches the entries for a `later` tile, and their place for the `last`.
    """
    sources, tiles = tables.sources, tables.tiles
    starts, groups, group, symmetry = (
        pointer(sources[k, 3], np.uint32),
        sources[k, 4],
        sources[k, 5],
        sources[k, 6],
    )
    prefetch(starts, 2 * (tiles[symmetry, last, 0] * groups + group))
    at = 2 * (tiles[symmetry, later, 0] * groups + group)
    prefetch(pointer(sources[k, 2], np.uint32), starts[at])
    prefetch(pointer(sources[k, 2], np.uint32), starts[at + 2])
    for quad in range(starts[at + 1], starts[at + 3] if later != tile else 0, 4):
        prefetch(pointer(sources[k, 0], dtype), 4 * quad + 8)
        prefetch(pointer(sources[k, 1], np.uint32), quad)
    at = 2 * (tiles[symmetry, tile, 0] * groups + group)
    return starts[at], starts[at + 2], np.int64(starts[at + 1]), tiles[symmetry, tile, 1]


@kernel
def project(
    tables: ViewTables,
    view: int,
    tile: int,
    later: int,
    last: int,
    width: Width,
    image: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add a view's products with one tile of the tiled image to its slots in `sums`."""
    for k in range(tables.first_sources[view], tables.first_sources[view + 1]):
        weights, pixels = (
            pointer(tables.sources[k, 0], sums.dtype),
            pointer(tables.sources[k, 1], np.uint8),
        )
        pieces, shift = pointer(tables.sources[k, 2], np.uint32), tables.sources[k, 7]
        offsets = pointer(
            tables.offsets.ctypes.data + 4 * TILE_PIXELS * tables.sources[k, 6], np.int32
        )
        first, end, quad, corner = _open(tables, k, tile, later, last, sums.dtype)
        corner += tile * TILE_PIXELS
        for piece in range(first, end):
            slot, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
            even = load(sums, slot, width)
            odd = zeros_like(even)
            while quad < stop:
                a, b, c, d = four_pixels(pixels, quad)
                odd = multiply_add(weights[4 * quad], load(image, corner + offsets[a], width), odd)
                even = multiply_add(
                    weights[4 * quad + 1], load(image, corner + offsets[b], width), even
                )
                odd = multiply_add(
                    weights[4 * quad + 2], load(image, corner + offsets[c], width), odd
                )
                even = multiply_add(
                    weights[4 * quad + 3], load(image, corner + offsets[d], width), even
                )
                quad += 1
            store(sums, slot, add(even, odd))


@kernel
def spread(
    tables: ViewTables,
    view: int,
    tile: int,
    later: int,
    last: int,
    width: Width,
    values: np.ndarray,
    target: np.ndarray,
    start: int,
) -> None:
    """Add one tile of a view's transposed products to `target`, from its pixel `start` on."""
    for k in range(tables.first_sources[view], tables.first_sources[view + 1]):
        weights, pixels = (
            pointer(tables.sources[k, 0], values.dtype),
            pointer(tables.sources[k, 1], np.uint8),
        )
        pieces, shift = pointer(tables.sources[k, 2], np.uint32), tables.sources[k, 7]
        offsets = pointer(
            tables.offsets.ctypes.data + 4 * TILE_PIXELS * tables.sources[k, 6], np.int32
        )
        first, end, quad, corner = _open(tables, k, tile, later, last, values.dtype)
        corner += start
        for piece in range(first, end):
            value, stop = (
                load(values, (pieces[piece] >> 8) + shift, width),
                quad + (pieces[piece] & 255),
            )
            while quad < stop:
                a, b, c, d = four_pixels(pixels, quad)
                add_quad(
                    target,
                    (
                        corner + offsets[a],
                        corner + offsets[b],
                        corner + offsets[c],
                        corner + offsets[d],
                    ),
                    weights,
                    quad,
                    value,
                    width,
                )
                quad += 1
