"""How much each ray counts in filtered backprojection, so that every line counts once in all."""

from typing import Any

import numpy as np

_SAME = 1e-6  # radians
_WIDEST_GAP = np.deg2rad(20)  # a lone gap wider than this is a missing arc, not sparse sampling


def view_shares(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The angle that each view stands for: half the way to each neighbour, shared among repeats.

    Also returns each view's place along the scanned arc, and the arc's length.
    """
    order = np.argsort(angles % period)
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    first = gaps.argmax() + 1
    order, gaps = np.roll(order, -first), np.roll(gaps, -first)  # the widest gap is now the last
    steps = gaps[:-1][gaps[:-1] > _SAME]
    if len(steps) and gaps[-1] > max(_WIDEST_GAP, 3 * steps.max()):
        gaps[-1] = np.median(steps)
    else:
        steps = steps[:0]
    spans = (gaps + np.roll(gaps, 1)) / 2
    repeats = np.concatenate([[0], np.cumsum(gaps[:-1] > _SAME)])
    shares, places = np.empty(len(angles)), np.empty(len(angles))
    shares[order] = (np.bincount(repeats, spans) / np.bincount(repeats))[repeats]
    places[order] = np.cumsum(gaps) - gaps + gaps[-1] / 2
    return shares, places, float(gaps.sum()) if len(steps) else period


def fan_weights(
    angles: np.ndarray, fan_angles: np.ndarray, presence: tuple[Any, Any] = (1.0, 1.0)
) -> np.ndarray:
    """For each ray of a fan, its view's share of angle times its share with the opposite ray.

    In a full turn the two count half each. In a short scan their shares follow a window that falls
    smoothly to 0 at the arc's ends (Noo et al. 2002), which generalises Parker's weights to any
    arc. `presence` is a like window over the bins, for a detector that is offset: that of each bin,
    and that of its opposite.
    """
    shares, places, arc = view_shares(angles, 2 * np.pi)
    taper = np.clip(arc - np.pi, np.deg2rad(10), np.deg2rad(45))

    def window(place: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.clip(np.minimum(place, arc - place) / taper, 0, 1)) ** 2

    own, opposite = presence
    if arc != 2 * np.pi:
        own = own * window(places)[:, None]
        opposite = opposite * window((places[:, None] + np.pi - 2 * fan_angles) % (2 * np.pi))
    return shares[:, None] * own / np.maximum(own + opposite, 1e-300)
