"""Cut the image into tiles of at most 256 pixels, which stay in the CPU's first cache."""

import math

import numpy as np

from sysmat._geometry.grid import Grid, transform

TILE_PIXELS = 256
_MOST_FAMILIES = 256


def tile_shape_for(shape: tuple[int, ...]) -> tuple[int, int, int]:
    return {1: (1, 1, 256), 2: (1, 16, 16), 3: (4, 8, 8)}[len(shape)]


class Tiling:
    """Tiles that every symmetry of the grid maps onto tiles.

    An image is taken as a volume of one slice. Tiles are numbered family by family, a family
    being closed under the symmetries: a thread that owns one can backproject through every
    symmetry without touching another thread's pixels.

    Attributes
    ----------
    tile_shape : the largest tile, in whose C order the pixels of every tile are numbered.
    within : (256, 3) the place of each pixel in that tile.
    boxes : (tiles, 6) each tile's first slice, row and column, then its extents.
    family_starts : the tiles at which a family begins, and the number of tiles.
    numbers : each tile's number, by its place in C order.
    line_codes, column_codes
        Their sum, for a pixel's image line and column, is 256 · tile's place + number in the tile.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = (1,) * (3 - len(shape)) + shape
        self.tile_shape = tile_shape_for(shape)
        self.within = np.indices(self.tile_shape).reshape(3, -1).T.copy()
        edges = [_edges(*sizes) for sizes in zip(self.shape, self.tile_shape, strict=True)]
        counts = tuple(len(axis) - 1 for axis in edges)
        places = np.arange(math.prod(counts)).reshape(counts)

        symmetries = Grid(self.shape[-max(len(shape), 2) :], (1.0,) * 3).symmetries
        leaders = np.min([transform(places, symmetry) for symmetry in symmetries], axis=0)
        orbits = np.unique(leaders.ravel(), return_inverse=True)[1]
        families = orbits // math.ceil((orbits.max() + 1) / _MOST_FAMILIES)
        order = np.argsort(families, stable=True)
        self.family_starts = np.searchsorted(families[order], np.arange(families.max() + 2))
        self.numbers = np.argsort(order).astype(np.uint32)

        cells = list(zip(edges, np.unravel_index(order, counts), strict=True))
        self.boxes = np.column_stack(
            [axis[cell] for axis, cell in cells] + [np.diff(axis)[cell] for axis, cell in cells]
        )
        codes = []
        for axis, cuts in enumerate(edges):
            cell = np.repeat(np.arange(counts[axis]), np.diff(cuts))
            within = np.arange(cuts[-1]) - cuts[cell]
            place = cell * math.prod(counts[axis + 1 :])
            codes.append(place * TILE_PIXELS + within * math.prod(self.tile_shape[axis + 1 :]))
        self.line_codes = np.add.outer(codes[0], codes[1]).ravel().astype(np.uint64)
        self.column_codes = codes[2].astype(np.uint64)

    def __len__(self) -> int:
        return len(self.boxes)

    def walk(self, symmetry: int) -> tuple[int, ...]:
        """How a symmetry reads the flat image: where it starts, and its stride along each axis."""
        image = np.lib.stride_tricks.as_strided(
            np.empty(1, np.uint8), self.shape, (self.shape[1] * self.shape[2], self.shape[2], 1)
        )
        seen = transform(image, symmetry)  # never read: only its address and strides matter
        return (seen.ctypes.data - image.ctypes.data, *seen.strides)


def _edges(size: int, most: int) -> np.ndarray:
    """Cut an axis into nearly equal parts that read the same from both ends."""
    parts = math.ceil(size / most)
    parts += size % 2 == 1 and parts % 2 == 0
    edges = np.arange(parts + 1) * size // parts
    half = (parts + 1) // 2
    edges[-half:] = size - edges[:half][::-1]
    if np.diff(edges).max() > most:  # rounding has made the middle part too wide
        edges[:half] = -(-np.arange(half) * size // parts)
        edges[-half:] = size - edges[:half][::-1]
    return edges
