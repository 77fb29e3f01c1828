"""DICOM nuclear medicine: the frames of a TOMO acquisition, from one head or several."""

from pathlib import Path
from typing import Any

import numpy as np

from sysmat.io._formats.interfile import choose_window
from sysmat.io._found import PROJECTIONS, Found, check_size


def read(path: Path, key: str | None = None) -> Found:
    import pydicom

    dataset = pydicom.dcmread(path, force=True, defer_size="1 MB")
    if "PixelData" not in dataset or "Rows" not in dataset:
        raise ValueError("it is not a whole DICOM image")
    kind = np.ravel(dataset.get("ImageType", "")).tolist()
    if dataset.get("Modality") != "NM" or any("RECON" in word or "GATED" in word for word in kind):
        described = " ".join([dataset.get("Modality", ""), *kind[2:3]])
        raise ValueError(f"it holds a {described} image, not the projections of an NM TOMO scan")
    shape = (int(dataset.get("NumberOfFrames", 1)), dataset.Rows, dataset.Columns)
    check_size(shape, 4)

    def vector(name: str) -> np.ndarray:
        """The 1-based number of each frame's window, head, rotation or view."""
        return np.broadcast_to(np.array(dataset.get(name) or 1), shape[0])

    windows = vector("EnergyWindowVector")
    chosen = windows == choose_window(np.unique(windows).tolist(), key)
    data = dataset.pixel_array.reshape(shape)[chosen]
    if "RescaleSlope" in dataset:
        data = data * np.float32(dataset.RescaleSlope) + np.float32(
            dataset.get("RescaleIntercept", 0)
        )
    found = Found(data, PROJECTIONS, values="counts")
    if dataset.get("PixelSpacing"):
        found.stated = {"bin_size": float(dataset.PixelSpacing[1]), "unit": "mm"}

    heads, rotations = vector("DetectorVector")[chosen], vector("RotationVector")[chosen]
    if "AngularViewVector" in dataset:
        views = vector("AngularViewVector")[chosen] - 1
    else:
        runs = list(zip(heads, rotations, strict=True))
        views = np.array([runs[:frame].count(run) for frame, run in enumerate(runs)])
    try:
        degrees = [
            _angle(dataset, *frame, heads.max())
            for frame in zip(heads, rotations, views, strict=True)
        ]
        found.angles = np.deg2rad(degrees)
    except (AttributeError, IndexError, KeyError, TypeError):
        found.no_angles = "it lacks the angular step, the direction, or a start angle for each head"
    items = [
        *dataset.get("DetectorInformationSequence", []),
        *dataset.get("RotationInformationSequence", []),
    ]
    if radii := [float(r) for item in items for r in np.ravel(item.get("RadialPosition") or [])]:
        found.orbit_radius = float(np.mean(radii))
    return found


def _angle(dataset: Any, head: int, rotation: int, view: int, heads: int) -> float:
    """DICOM's 0° is behind the patient, below the image, and ours is above it."""
    turns = dataset.RotationInformationSequence
    turn, sense = turns[rotation - 1], {"CC": 1, "CW": -1}
    if heads > 1 or turn.get("StartAngle") is None:
        start = float(dataset.DetectorInformationSequence[head - 1].StartAngle)
        start += float(turn.get("StartAngle") or 0) - float(turns[0].get("StartAngle") or 0)
    else:
        start = float(turn.StartAngle)
    return 180 + start + sense[turn.RotationDirection] * view * abs(float(turn.AngularStep))
