"""Stripes: bins that read too much or too little in every view, which would draw rings.

A ring in the sample itself makes a stripe too, but on both sides of the centre. That is spared.
"""

import numpy as np

_MOST_VIEWS = 256
_WIDEST = 15  # bins
_LIKELY = 6  # times what noise alone would give
_FAINT = 0.005  # of the range of values


def find_stripes(sinogram: np.ndarray, center: float) -> tuple[np.ndarray, float]:
    """What each bin adds to all its values, and the standard error of that."""
    from scipy.ndimage import maximum_filter1d, median_filter

    views, bins = sinogram.shape
    some = sinogram[:: 1 + views // _MOST_VIEWS].astype(float)
    window = min(_WIDEST, bins // 32 * 2 + 3)
    # A feature passes a bin in few of the views, so the median step from bin to bin is a stripe's.
    steps = np.diff(some)
    usual = np.median(steps, axis=0)
    error = 1.4826 * 1.25 * np.median(np.abs(steps - usual), axis=0) / (2 * len(some)) ** 0.5
    profile = np.concatenate([[0], np.cumsum(usual)])
    slopes = median_filter(usual, 2 * window + 1, mode="nearest")
    level = profile - np.concatenate([[0], np.cumsum(slopes)])
    stripes = level - median_filter(level, window, mode="mirror")

    typical = 1.4826 * np.median(np.abs(stripes))
    mirrored = 2 * center - np.arange(bins)
    is_ring = np.zeros(bins, bool)
    for sign in (1, -1):
        own = maximum_filter1d(sign * stripes, 3)
        other = np.interp(mirrored, np.arange(bins), own, left=0, right=0)
        is_ring |= np.minimum(own, other) > np.maximum(3 * typical, np.maximum(own, other) / 4)
    stripes[maximum_filter1d(is_ring, 3)] = 0
    return stripes.astype(np.float32), float(np.median(error))


def rings_are_likely(sinogram: np.ndarray, center: float) -> bool:
    """Whether a bin stands out from the noise, and by enough to be seen."""
    faint = _FAINT * np.ptp(np.quantile(sinogram[:: 1 + len(sinogram) // 32], [0.01, 0.99]))
    stripes, error = find_stripes(sinogram, center)
    return bool(np.abs(stripes).max() > max(_LIKELY * error, faint))
