"""What the papers' experiments share: their options, tables and pictures."""

import argparse
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sysmat

ROOT = Path(__file__).resolve().parent.parent


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="at a small size, in seconds")
    parser.add_argument("--output", type=Path, default=ROOT / "output", help="the pictures' folder")
    parser.add_argument("--cache", type=Path, default=ROOT / "cache")
    return parser.parse_args()


def even_angles(views: int, degrees: float) -> np.ndarray:
    return np.linspace(0, np.deg2rad(degrees), views, endpoint=False)


def markdown_table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def tracing_seconds(geometry: Any, methods: Sequence[str], repeats: int) -> dict[str, float]:
    """Each method's median time for every ray, on one thread. They take turns."""
    times: dict[str, list[float]] = {method: [] for method in methods}
    for _ in range(repeats):
        for method in methods:
            A = sysmat.build(
                geometry, method, cache=False, n_jobs=1, symmetry=False, max_memory="500MB"
            )
            times[method].append(A.costs.trace_seconds)
    return {method: statistics.median(values) for method, values in times.items()}


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3 * columns, 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(axes: Iterable[Any], images: Mapping[str, np.ndarray], low: float, high: float) -> None:
    for panel, (title, image) in zip(axes, images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=low, vmax=high)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80, metadata={"Software": None})
