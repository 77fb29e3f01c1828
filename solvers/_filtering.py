"""The steps of FBP: weigh the rays, filter each line of the detector, and backproject."""

from collections.abc import Callable

import numpy as np

from solvers._redundancy import fan_weights, view_shares
from sysmat._geometry import Circular, Geometry, grid_of, views_of
from sysmat._geometry.views import Views, dot
from sysmat._matrix.backprojection import cone_factors, convolve_rows, fast_length
from sysmat._matrix.operator import Operator
from sysmat._runtime.threads import run_in_shares

Window = Callable[[np.ndarray], np.ndarray]  # of the frequency in cycles per bin, up to ½
FILTERS: dict[str, Window] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


class Filter:
    """
    Attributes
    ----------
    reaches : (views, 2) how far from the axis each end of the detector sees.
    """

    def __init__(
        self,
        geometry: Geometry,
        dtype: np.dtype,
        presence: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`presence` is that of `fan_weights`."""
        self._views, self._grid = views_of(geometry), grid_of(geometry)
        if not _is_upright(self._views):
            raise ValueError(
                "fbp needs a scan that turns in one plane with an upright detector, not a "
                "helical or tilted one: use an iterative solver"
            )
        plane = self._views.in_plane()
        bins = np.arange(plane.detector_shape[0], dtype=float)
        # Every view of a circular scan has the same rays.
        some = np.arange(1 if isinstance(geometry, Circular) else len(plane))[:, None]
        feet, directions = plane.lines(some, (bins[[0, -1]] if plane.parallel else bins)[:, None])
        along = plane.apexes if plane.parallel else -plane.apexes
        angles = np.arctan2(-along[:, -1], -along[:, -2])
        if plane.parallel and presence:
            weights = fan_weights(angles, np.zeros(1), presence)
        elif plane.parallel:
            weights = view_shares(angles, np.pi)[0][:, None]
        else:
            cosines = dot(directions, along[some])  # times the source's distance from the axis
            sines = along[some, 0] * directions[..., 1] - along[some, 1] * directions[..., 0]
            weights = fan_weights(angles, -np.arctan2(sines, cosines), presence or (1, 1)) * cosines
        self._weights = weights.astype(dtype)
        half_bins = np.linalg.norm(feet[:, -1] - feet[:, 0], axis=-1)[:, None] / len(bins) / 2
        self.reaches = np.linalg.norm(feet[:, [0, -1]], axis=-1) + half_bins

    def apply(
        self, data: np.ndarray, window: Window, threads: int, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Filter a stack of sinograms, perhaps in place."""
        views, bins = self._views, self._views.detector_shape[-1]
        stack = data.reshape(-1, *self._views.data_shape[-2:])
        filtered = np.empty_like(stack) if out is None else out.reshape(stack.shape)
        tilts = cone_factors(views, data.dtype)[0] if len(views.detector_shape) == 2 else None
        length = fast_length(2 * bins)
        response = _ramp(length, views) * window(np.abs(np.fft.fftfreq(length)))
        outer = threads if len(stack) >= 2 * threads else 1

        def work(first: int, end: int) -> None:
            for k in range(first, end):
                np.multiply(stack[k], self._weights, out=filtered[k])
                if tilts is not None:
                    filtered[k] *= tilts[k % len(tilts)]
                convolve_rows(filtered[k], response, threads // outer)

        run_in_shares(work, len(stack), stack[0].size, outer)
        return filtered.reshape(data.shape)

    def clear_unseen(self, images: np.ndarray, reach: float | None = None) -> np.ndarray:
        """Set the pixels beyond the detector's reach, or beyond another, to 0."""
        (rows, columns), (height, width) = self._grid.shape[-2:], self._grid.spacing[-2:]
        downs = (np.arange(rows) - (rows - 1) / 2) * height
        squares = (self.reaches.max() if reach is None else reach) ** 2 - downs**2
        halves = np.sqrt(squares.clip(0)) / width
        unseen = np.where(squares < 0, columns, np.ceil((columns - 1) / 2 - halves)).astype(int)
        planes = images.reshape(-1, rows, columns)
        for row in np.flatnonzero(unseen > 0).tolist():
            planes[:, row, : unseen[row]] = planes[:, row, -unseen[row] :] = 0
        return images


def filter_of(A: Operator) -> Filter:
    if (geometry := A.geometry) is None:
        raise TypeError("fbp needs the scan's geometry: use a matrix from sysmat.build")
    return A.keep("fbp", lambda: Filter(geometry, A.dtype))


def backproject(A: Operator, sinograms: np.ndarray, window: Window) -> np.ndarray:
    filter = filter_of(A)
    return filter.clear_unseen(A.fbp_back(filter.apply(sinograms, window, A.threads)))


def _is_upright(views: Views) -> bool:
    if len(views.detector_shape) == 1:
        return True
    units = views.steps / np.linalg.norm(views.steps, axis=2, keepdims=True)
    heights = views.apexes[:, 0] / np.abs(views.apexes).max()
    strays = (units[:, 0, 1:], units[:, 1, 0], heights if views.parallel else np.ptp(heights))
    return max(np.abs(stray).max() for stray in strays) <= 1e-4


def _ramp(length: int, views: Views) -> np.ndarray:
    """The ramp's response, from its band-limited kernel, which gets the mean value right."""
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    odd = (offsets % 2 == 1) & (offsets < views.detector_shape[-1])
    distances = offsets[odd].astype(float)
    if views.arc:
        distances = np.sin(distances * views.arc.bin_angle) / views.arc.bin_angle
    taps = np.zeros(length)
    taps[0], taps[odd] = 0.25, -1 / (np.pi * distances) ** 2
    return np.fft.fft(taps).real
