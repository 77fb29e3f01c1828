"""The first steps of FBP: weigh the rays, and filter each line of the detector."""

from collections.abc import Callable

import numpy as np

from solvers._redundancy import fan_weights, view_shares
from sysmat._geometry import Geometry, grid_of, views_of
from sysmat._geometry.views import Views, dot
from sysmat._matrix.backprojection import cone_factors, convolve_rows, fast_length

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
    weights : (views, bins or 1) what the rays of a plane are multiplied by.
    reaches : (views, 2) how far from the axis each end of the detector sees.
    """

    def __init__(self, geometry: Geometry, dtype: np.dtype) -> None:
        self._views, grid = views_of(geometry), grid_of(geometry)
        _require_upright(self._views)
        plane = self._views.in_plane()
        bins = np.arange(plane.detector_shape[0], dtype=float)
        every, places = np.arange(len(plane))[:, None], bins[[0, -1]] if plane.parallel else bins
        feet, directions = plane.lines(every, places[:, None])
        along = plane.apexes if plane.parallel else -plane.apexes
        angles = np.arctan2(-along[:, -1], -along[:, -2])
        if plane.parallel:
            weights = view_shares(angles, np.pi)[0][:, None]
        else:
            cosines = dot(directions, along[:, None])  # times the source's distance from the axis
            sines = along[:, :1] * directions[..., 1] - along[:, 1:] * directions[..., 0]
            weights = fan_weights(angles, -np.arctan2(sines, cosines)) * cosines
        self.weights = weights.astype(dtype)
        half_bins = np.linalg.norm(feet[:, -1] - feet[:, 0], axis=-1)[:, None] / len(bins) / 2
        self.reaches = np.linalg.norm(feet[:, [0, -1]], axis=-1) + half_bins
        sides = zip(grid.shape[-2:], grid.spacing[-2:], strict=True)
        rows, columns = ((np.arange(n) - (n - 1) / 2) * size for n, size in sides)
        self._unseen = (np.hypot(rows[:, None], columns) > self.reaches.max()).ravel()

    def apply(self, data: np.ndarray, window: Window, threads: int) -> np.ndarray:
        """A filtered copy of a stack of flat sinograms."""
        views, bins = self._views, self._views.detector_shape[-1]
        filtered = data.reshape(-1, *views.data_shape) * self.weights
        if len(views.detector_shape) == 2:
            filtered *= cone_factors(views, data.dtype)[0]
        length = fast_length(2 * bins)
        response = _ramp(length, views) * window(np.abs(np.fft.fftfreq(length)))
        convolve_rows(filtered.reshape(-1, bins), response, threads)
        return filtered.reshape(data.shape)

    def clear_unseen(self, images: np.ndarray) -> np.ndarray:
        """Set the pixels beyond the detector's reach to 0."""
        np.copyto(images.reshape(-1, len(self._unseen)), 0, where=self._unseen)
        return images


def _require_upright(views: Views) -> None:
    if len(views.detector_shape) == 2:
        units = views.steps / np.linalg.norm(views.steps, axis=2, keepdims=True)
        heights = views.apexes[:, 0] / np.abs(views.apexes).max()
        strays = (units[:, 0, 1:], units[:, 1, 0], heights if views.parallel else np.ptp(heights))
        if max(np.abs(stray).max() for stray in strays) > 1e-4:
            raise ValueError(
                "fbp needs a scan that turns in one plane with an upright detector, not a "
                "helical or tilted one: use an iterative solver"
            )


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
