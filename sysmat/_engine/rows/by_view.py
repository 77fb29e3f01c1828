"""Products with one view at a time, on an image that stays in tiles, with slices as the lanes.

A view's rays come from a few *sources*: a group of stored rows under one symmetry. For so few
entries, copying each tile through the symmetry would cost more than the product, so the entries'
pixels go through a small table instead.
"""

from typing import Any, NamedTuple

import numpy as np

from sysmat._engine.rows.kernels import CHUNK_FIELDS, add_quad, four_pixels
from sysmat._engine.rows.stored import Run, StoredRows
from sysmat._engine.rows.tiling import TILE_PIXELS, Tiling
from sysmat._engine.simd import Width, load, pointer, prefetch, record, store, zeros
from sysmat._geometry.grid import transform
from sysmat._projectors.rows import row_starts
from sysmat._runtime.jit import inline, kernel

# `shift` is what to add to a piece's row to get its slot.
SOURCE = record(*CHUNK_FIELDS, "group", "symmetry", "shift")


class ViewTables(NamedTuple):
    """
    Attributes
    ----------
    sources : a `SOURCE` for each of each view's.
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
        rows = folding.rows[..., view, :].ravel()
        symmetries = folding.symmetries[..., view, :].ravel()
        keys, owners = np.unique(16 * layout.groups_of(rows) + symmetries, return_inverse=True)
        firsts, ends = layout.group_starts[keys // 16], layout.group_starts[keys // 16 + 1]
        starts = row_starts(ends - firsts)
        shifts, most = starts[:-1] - firsts, max(most, int(starts[-1]))
        slots.append((rows + shifts[owners]).astype(np.int32))
        counts.append(len(keys))
        for key, shift in zip(keys.tolist(), shifts, strict=True):
            group, symmetry = divmod(key, 16)
            packed, first = stored.packed(Run(layout.group_chunks[group], group, group + 1))
            to_slot = layout.group_starts[first] + shift
            sources.append((*packed.addresses(), group - first, symmetry, to_slot))

    codes = (tiling.line_codes[:, None] + tiling.column_codes).astype(np.int64)
    cells, within = np.divmod(codes.reshape(tiling.shape), TILE_PIXELS)
    places = tiling.numbers[cells].astype(np.int64) * TILE_PIXELS + within
    tiles = np.zeros((16, len(tiling), 2), np.int32)
    offsets = np.zeros((16, TILE_PIXELS), np.int32)
    for symmetry in stored.symmetries:
        corners = transform(places, symmetry)[tuple(tiling.boxes[:, :3].T)]
        landed, pixels = np.divmod(corners, TILE_PIXELS)
        tiles[symmetry, landed] = np.column_stack([np.arange(len(tiling)), pixels])
        offsets[symmetry] = tiling.within @ Tiling(tiling.tile_shape).walk(symmetry)[1:]
    tables = (np.array(sources, SOURCE), row_starts(np.array(counts)), np.array(slots))
    return ViewTables(*tables, tiles, offsets, places.ravel()), most


# A tile to work on; a later one, whose entries are prefetched; and the last, whose place is.
Ahead = tuple[int, int, int]


@inline
def _open(tables: ViewTables, source: Any, ahead: Ahead, dtype: np.dtype) -> tuple[Any, ...]:
    """A source's first and end piece for a tile, its first quad, and the tile's first pixel."""
    tile, later, last = ahead
    tiles, symmetry = tables.tiles, source.symmetry
    starts, pieces = pointer(source.starts, np.uint32), pointer(source.pieces, np.uint32)
    prefetch(starts, 2 * (tiles[symmetry, last, 0] * source.groups + source.group))
    at = 2 * (tiles[symmetry, later, 0] * source.groups + source.group)
    prefetch(pieces, starts[at])
    prefetch(pieces, starts[at + 2])
    for quad in range(starts[at + 1], starts[at + 3] if later != tile else 0, 4):
        prefetch(pointer(source.weights, dtype), 4 * quad + 8)
        prefetch(pointer(source.pixels, np.uint32), quad)
    at = 2 * (tiles[symmetry, tile, 0] * source.groups + source.group)
    return starts[at], starts[at + 2], np.int64(starts[at + 1]), tiles[symmetry, tile, 1]


@inline
def _arrays(tables: ViewTables, source: Any, dtype: np.dtype) -> tuple[Any, ...]:
    """A source's weights, pixels and pieces, and its symmetry's offsets."""
    offsets = pointer(tables.offsets.ctypes.data + 4 * TILE_PIXELS * source.symmetry, np.int32)
    pixels, pieces = pointer(source.pixels, np.uint8), pointer(source.pieces, np.uint32)
    return pointer(source.weights, dtype), pixels, pieces, offsets


@inline
def _four_places(pixels: Any, quad: int, offsets: Any, corner: int) -> tuple[int, int, int, int]:
    a, b, c, d = four_pixels(pixels, quad)
    return corner + offsets[a], corner + offsets[b], corner + offsets[c], corner + offsets[d]


@kernel
def project(
    tables: ViewTables, view: int, ahead: Ahead, width: Width, image: np.ndarray, sums: np.ndarray
) -> None:
    """Add a view's products with one tile of the tiled image to its slots in `sums`."""
    for k in range(tables.first_sources[view], tables.first_sources[view + 1]):
        source = tables.sources[k]
        weights, pixels, pieces, offsets = _arrays(tables, source, sums.dtype)
        first, end, quad, corner = _open(tables, source, ahead, sums.dtype)
        corner += ahead[0] * TILE_PIXELS
        shift = source.shift
        for piece in range(first, end):
            slot, stop = (pieces[piece] >> 8) + shift, quad + (pieces[piece] & 255)
            even = load(sums, len(width) * slot, width)
            odd = zeros(sums, width)
            while quad < stop:
                a, b, c, d = _four_places(pixels, quad, offsets, corner)
                odd += weights[4 * quad] * load(image, len(width) * a, width)
                even += weights[4 * quad + 1] * load(image, len(width) * b, width)
                odd += weights[4 * quad + 2] * load(image, len(width) * c, width)
                even += weights[4 * quad + 3] * load(image, len(width) * d, width)
                quad += 1
            store(sums, len(width) * slot, even + odd)


@kernel
def spread(
    tables: ViewTables,
    view: int,
    ahead: Ahead,
    width: Width,
    values: np.ndarray,
    target: np.ndarray,
    start: int,
) -> None:
    """Add one tile of a view's transposed products to `target`, from its pixel `start` on."""
    for k in range(tables.first_sources[view], tables.first_sources[view + 1]):
        source = tables.sources[k]
        weights, pixels, pieces, offsets = _arrays(tables, source, values.dtype)
        first, end, quad, corner = _open(tables, source, ahead, values.dtype)
        corner += start
        shift = source.shift
        for piece in range(first, end):
            value = load(values, len(width) * ((pieces[piece] >> 8) + shift), width)
            stop = quad + (pieces[piece] & 255)
            while quad < stop:
                places = _four_places(pixels, quad, offsets, corner)
                add_quad(target, places, weights, quad, value, width)
                quad += 1
