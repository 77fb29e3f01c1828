"""Regroup CSR rows by tile, the layout on which products run. It never goes into the store.

A *piece* is the part of one row that lies in one tile. It is padded to whole *quads* of four
entries, by repeating its last pixel with weight 0. Pieces are ordered by tile and then by row, and
indexed by *group*, the rows of one view, so that a product can take any set of views.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import uint64

from sysmat._engine.rows.tiling import Tiling
from sysmat._engine.simd import copy, prefetch
from sysmat._projectors.rows import Rows
from sysmat._runtime import scratch
from sysmat._runtime.jit import kernel


class Packed(NamedTuple):
    """A chunk of stored rows.

    Attributes
    ----------
    weights, pixels : each entry's weight, and its pixel's number within the tile.
    pieces : 256 · row within the chunk + number of quads.
    starts : (tiles, groups + 1, 2) the first piece and the first quad of each group in each tile.
    """

    weights: np.ndarray
    pixels: np.ndarray
    pieces: np.ndarray
    starts: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def addresses(self) -> tuple[int, ...]:
        """The kernels' `CHUNK_FIELDS`."""
        return (*(array.ctypes.data for array in self), self.starts.shape[1])


class _Stretches(NamedTuple):
    """Adjacent entries of a row that lie in one tile. A row may return to a tile."""

    pixels: np.ndarray  # each entry's number in its tile
    places: np.ndarray  # each stretch's tile, in C order
    firsts: np.ndarray  # each stretch's first entry, and then the number of entries
    row_starts: np.ndarray  # each row's first stretch, and then the number of stretches


def pack(rows: Rows, groups: np.ndarray, tiling: Tiling, to_keep: bool) -> Packed:
    """Pack rows. `groups` holds the first row of each group, and then the number of rows."""
    entries, columns = len(rows.data), len(tiling.column_codes)
    if rows.indices.view(np.uint32).max(initial=0) >= columns * len(tiling.line_codes):
        raise IndexError("a projector has named a pixel outside the image")
    stretches = _Stretches(
        scratch.empty(entries, np.uint8),
        np.empty(entries, np.uint32),  # few of their pages are ever touched
        np.empty(entries + 1, np.uint32),
        np.zeros(len(rows.indptr), np.int64),
    )
    shift = 31 + (columns - 1).bit_length()  # with it, a multiplication divides exactly
    divisor = (np.uint64(-(-(2**shift) // columns)), np.uint64(shift))
    _find_stretches(rows, divisor, tiling.line_codes, tiling.column_codes, stretches)
    counts = np.zeros((len(tiling), len(groups), 2), np.uint32)
    _count(stretches, groups, tiling.numbers, counts)
    packed = _allocate(counts, rows.data.dtype, np.empty if to_keep else scratch.empty)
    _fill(rows.data, stretches, tiling.numbers, packed)
    return packed


def _allocate(counts: np.ndarray, dtype: np.dtype, empty: Callable[..., np.ndarray]) -> Packed:
    """Room for each group's pieces and quads, counted at the place in `starts` where it ends."""
    starts = np.cumsum(counts.reshape(-1, 2), axis=0, dtype=np.uint32).reshape(counts.shape)
    pieces, quads = starts[-1, -1].tolist()
    entries = empty(4 * quads, dtype), empty(4 * quads, np.uint8)
    return Packed(*entries, empty(pieces, np.uint32), starts)


@kernel
def _find_stretches(
    rows: Rows,
    divisor: tuple[int, int],
    line_codes: np.ndarray,
    column_codes: np.ndarray,
    out: _Stretches,
) -> None:
    count, columns = uint64(0), uint64(len(column_codes))
    for row in range(len(rows.indptr) - 1):
        previous = uint64(2**63)
        for entry in range(uint64(rows.indptr[row]), uint64(rows.indptr[row + 1])):
            index = uint64(rows.indices[entry])
            line = index * divisor[0] >> divisor[1]
            code = line_codes[line] + column_codes[index - line * columns]
            place = code >> uint64(8)
            out.pixels[entry] = code
            if place != previous:
                out.places[count], out.firsts[count] = place, entry
                count, previous = count + uint64(1), place
        out.row_starts[row + 1] = count
    out.firsts[count] = len(rows.indices)


@kernel
def _count(
    stretches: _Stretches, groups: np.ndarray, numbers: np.ndarray, counts: np.ndarray
) -> None:
    sizes = np.zeros(len(numbers), np.uint32)
    for group in range(len(groups) - 1):
        for row in range(groups[group], groups[group + 1]):
            first, end = uint64(stretches.row_starts[row]), uint64(stretches.row_starts[row + 1])
            for k in range(first, end):
                sizes[stretches.places[k]] += stretches.firsts[k + uint64(1)] - stretches.firsts[k]
            for k in range(first, end):
                place = stretches.places[k]
                counts[numbers[place], group + 1, 0] += sizes[place] > 0
                counts[numbers[place], group + 1, 1] += (sizes[place] + 3) >> 2
                sizes[place] = 0


@kernel
def _fill(data: np.ndarray, stretches: _Stretches, numbers: np.ndarray, out: Packed) -> None:
    # For each tile: its next piece, that piece's first entry, its next entry, and its end.
    cursors = np.empty((len(numbers), 4), np.uint32)
    for place, tile in enumerate(numbers):
        cursors[place, 0], cursors[place, 3] = out.starts[tile, 0, 0], 4 * out.starts[tile, -1, 1]
        cursors[place, 1] = cursors[place, 2] = 4 * out.starts[tile, 0, 1]
    weights, pixels, numbered, firsts = out.weights, out.pixels, stretches.pixels, stretches.firsts
    for row in range(len(stretches.row_starts) - 1):
        first, end = uint64(stretches.row_starts[row]), uint64(stretches.row_starts[row + 1])
        for k in range(first, end):
            place, entry = stretches.places[k], np.int64(firsts[k])
            size, slot = firsts[k + uint64(1)] - entry, np.int64(cursors[place, 2])
            last, cursors[place, 2] = slot + size - 1, slot + size
            prefetch(weights, slot + 64)
            prefetch(pixels, slot + 96)
            # Whatever is written past the stretch is overwritten by the tile's next one.
            if size <= 32 and slot + 36 <= cursors[place, 3] and entry + 32 <= len(data):
                copy(weights, slot, data, entry, 32)  # a fixed size needs no call and no branch
                copy(pixels, slot, numbered, entry, 32)
                pads = (last + 1, last + 2, last + 3)
            else:
                copy(weights, slot, data, entry, size)
                copy(pixels, slot, numbered, entry, size)
                pads = (min(last + 1, last | 3), min(last + 2, last | 3), last | 3)
            weight, pixel = data[uint64(entry + size - 1)], numbered[uint64(entry + size - 1)]
            for pad in pads:
                weights[uint64(pad)], pixels[uint64(pad)] = 0, pixel
            weights[uint64(last)] = weight
        for k in range(first, end):
            place = stretches.places[k]
            quads = (cursors[place, 2] - cursors[place, 1] + 3) >> 2
            if quads:
                out.pieces[cursors[place, 0]] = 256 * row + quads
                cursors[place, 0] += 1
                cursors[place, 1] = cursors[place, 2] = cursors[place, 1] + 4 * quads


@kernel
def unpack(
    packed: Packed,
    group: int,
    boxes: np.ndarray,
    walk: tuple[int, int, int, int],
    offsets: np.ndarray,
    first_row: int,
    cursors: np.ndarray,
    out: Rows,
) -> None:
    """Write a group's rows to `out`, with their columns as a symmetry's `walk` finds them.

    `offsets` is the walk within a tile. Row `first_row + k` goes to `cursors[k]`, unless that is
    negative.
    """
    weights, pixels, pieces, starts = packed
    data, indices = out.data, out.indices
    for tile in range(len(boxes)):
        corner = walk[0] + boxes[tile, 0] * walk[1] + boxes[tile, 1] * walk[2]
        corner += boxes[tile, 2] * walk[3]
        entry, later = 4 * np.int64(starts[tile, group, 1]), min(tile + 2, len(boxes) - 1)
        ahead = 4 * np.int64(starts[later, group, 1]) - entry
        prefetch(starts, 2 * ((later + 4) * starts.shape[1] + group))
        prefetch(pieces, starts[later, group, 0])
        for piece in range(starts[tile, group, 0], starts[tile, group + 1, 0]):
            row, end = uint64((pieces[piece] >> 8) - first_row), entry + 4 * (pieces[piece] & 255)
            prefetch(weights, entry + ahead)
            prefetch(pixels, entry + ahead)
            if cursors[row] >= 0:
                shift, last = cursors[row] - entry, end - 4
                for k in range(1, 4):
                    last += weights[uint64(end - k)] != 0
                for quad in range(entry, end, 4):
                    for k in range(4):  # in place of padding, the last entry is written again
                        at = min(quad + k, last)
                        data[uint64(at + shift)] = weights[uint64(at)]
                        indices[uint64(at + shift)] = corner + offsets[pixels[uint64(at)]]
                cursors[row] = last + shift + 1
            entry = end


def reweigh(
    packed: Packed, groups: slice, first_row: int, tiling: Tiling, sources: np.ndarray | None
) -> Packed:
    """A copy of some groups, with the magnitudes of the weights.

    With `sources`, (groups, 2, 3), each weight is instead divided by its pixel's distance from the
    source: the first row is the source's place in pixels, and the second the pixel's size.
    """
    starts = packed.starts[:, groups]
    counts = np.diff(starts, axis=1, prepend=starts[:, :1])
    out = _allocate(counts, packed.weights.dtype, scratch.empty)
    _reweigh(packed, groups.start, first_row, tiling.boxes, tiling.within, sources, out)
    return out


@kernel
def _reweigh(
    packed: Packed,
    first_group: int,
    first_row: int,
    boxes: np.ndarray,
    within: np.ndarray,
    sources: np.ndarray | None,
    out: Packed,
) -> None:
    factors = np.empty(len(within), out.weights.dtype)
    for tile in range(len(boxes)):
        for group in range(out.starts.shape[1] - 1):
            old = packed.starts[tile, first_group + group]
            new, end = out.starts[tile, group], out.starts[tile, group + 1]
            for k in range(end[0] - new[0]):
                out.pieces[new[0] + k] = packed.pieces[old[0] + k] - 256 * first_row
            if sources is not None and end[1] > new[1]:
                source, size = sources[group, 0], sources[group, 1]
                for pixel in range(len(within)):
                    down = (boxes[tile, 1] + within[pixel, 1] - source[1]) * size[1]
                    across = (boxes[tile, 2] + within[pixel, 2] - source[2]) * size[2]
                    factors[pixel] = 1 / np.sqrt(np.float32(down * down + across * across))
            for k in range(uint64(4) * (end[1] - new[1])):
                entry, target = uint64(4) * old[1] + k, uint64(4) * new[1] + k
                weight, pixel = packed.weights[entry], packed.pixels[entry]
                out.pixels[target] = pixel
                out.weights[target] = abs(weight) if sources is None else weight * factors[pixel]
