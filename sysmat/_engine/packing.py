"""Regroup CSR rows by tile, the layout on which products run. It never goes into the store.

A *piece* is the part of one row that lies in one tile. It is padded to whole *quads* of four
entries, by repeating its last pixel with weight 0. Pieces are ordered by tile and then by row, and
indexed by *group*, the rows of one view, so that a product can take any set of views.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from sysmat._engine.tiling import Tiling
from sysmat._jit import inline, kernel
from sysmat._projectors.rows import Rows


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


def pack(rows: Rows, groups: np.ndarray, tiling: Tiling) -> Packed:
    """Pack rows. `groups` holds the first row of each group, and then the number of rows."""
    codes = (tiling.line_codes, tiling.column_codes, tiling.numbers)
    counts = np.zeros((len(tiling), len(groups), 2), np.uint32)
    _count(rows, groups, *codes, counts)
    starts = np.cumsum(counts.reshape(-1, 2), axis=0, dtype=np.uint32).reshape(counts.shape)
    pieces, quads = starts[-1, -1].tolist()
    packed = Packed(
        np.empty(4 * quads, rows.data.dtype),
        np.empty(4 * quads, np.uint8),
        np.empty(pieces, np.uint32),
        starts,
    )
    _fill(rows, *codes, packed)
    return packed


@inline
def _locate(
    index: int, reciprocal: float, line_codes: np.ndarray, column_codes: np.ndarray
) -> tuple[int, int]:
    """The place of a pixel's tile, and the pixel's number in it."""
    line = uint64(np.int64((index + 0.5) * reciprocal))  # exact, and quicker than a division
    code = line_codes[line] + column_codes[uint64(index) - line * uint64(len(column_codes))]
    return code >> uint64(8), code & uint64(255)


@kernel
def _count(
    rows: Rows,
    groups: np.ndarray,
    line_codes: np.ndarray,
    column_codes: np.ndarray,
    numbers: np.ndarray,
    counts: np.ndarray,
) -> None:
    reciprocal = 1 / len(column_codes)
    sizes = np.zeros(len(numbers), np.uint32)
    touched = np.empty(len(numbers) + 1, np.uint32)
    for group in range(len(groups) - 1):
        for row in range(groups[group], groups[group + 1]):
            found = uint64(0)
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                place, _ = _locate(rows.indices[uint64(entry)], reciprocal, line_codes, column_codes)
                touched[found] = place
                found += uint64(sizes[place] == 0)
                sizes[place] += 1
            for k in range(found):
                place = touched[k]
                counts[numbers[place], group + 1, 0] += 1
                counts[numbers[place], group + 1, 1] += (sizes[place] + 3) // 4
                sizes[place] = 0


@kernel
def _fill(
    rows: Rows, line_codes: np.ndarray, column_codes: np.ndarray, numbers: np.ndarray, out: Packed
) -> None:
    reciprocal = 1 / len(column_codes)
    touched = np.empty(len(numbers) + 1, np.uint32)
    cursors = np.empty((len(numbers), 3), np.uint32)  # next piece, its first entry, next entry
    for place, tile in enumerate(numbers):
        cursors[place, 0] = out.starts[tile, 0, 0]
        cursors[place, 1] = cursors[place, 2] = 4 * out.starts[tile, 0, 1]
    for row in range(len(rows.indptr) - 1):
        found = uint64(0)
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            place, pixel = _locate(rows.indices[uint64(entry)], reciprocal, line_codes, column_codes)
            slot = cursors[place, 2]
            touched[found] = place
            found += uint64(slot == cursors[place, 1])
            out.weights[slot], out.pixels[slot] = rows.data[uint64(entry)], pixel
            cursors[place, 2] = slot + 1
        for k in range(found):
            place = touched[k]
            piece, first, end = cursors[place, 0], cursors[place, 1], cursors[place, 2]
            quads = (end - first + 3) // 4
            for slot in range(end, first + 4 * quads):
                out.weights[slot], out.pixels[slot] = 0, out.pixels[end - 1]
            out.pieces[piece] = 256 * row + quads
            cursors[place, 0] = piece + 1
            cursors[place, 1] = cursors[place, 2] = first + 4 * quads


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
    for tile in range(len(boxes)):
        corner = walk[0] + boxes[tile, 0] * walk[1] + boxes[tile, 1] * walk[2]
        corner += boxes[tile, 2] * walk[3]
        entry = uint64(4) * packed.starts[tile, group, 1]
        for piece in range(packed.starts[tile, group, 0], packed.starts[tile, group + 1, 0]):
            row = (packed.pieces[piece] >> 8) - first_row
            end = entry + uint64(4 * (packed.pieces[piece] & 255))
            if cursors[row] >= 0:
                slot = uint64(cursors[row])
                while entry < end and packed.weights[entry] != 0:
                    out.data[slot] = packed.weights[entry]
                    out.indices[slot] = corner + offsets[packed.pixels[entry]]
                    slot, entry = slot + uint64(1), entry + uint64(1)
                cursors[row] = slot
            entry = end
