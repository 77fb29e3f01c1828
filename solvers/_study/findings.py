"""The findings of `compare`, as a table and as charts."""

from dataclasses import dataclass
from typing import Any

from sysmat._runtime.memory import format_bytes
from sysmat._studies.report import Cells, Report, new_figure

TIMES = ("build", "store", "load", "iteration")
_MARKERS = {"folded": "o", "unfolded": "s", "float64": "D", "traced": "X"}


@dataclass(frozen=True, eq=False)
class Comparison(Report):
    """What `compare` has measured. `str` gives its table.

    Attributes
    ----------
    rows : a dictionary for each combination
        "method", "size", "storage", "budget"; why it was "skipped", or None; "mode", "nnz",
        "nbytes", "disk_bytes"; the medians "build_seconds", "store_seconds", "load_seconds" and
        "iteration_seconds", each also with "_min" and "_max"; the relative "projection_error" and
        "image_error"; and the "payoff_iterations" after which building and storing have cost less
        than tracing afresh, or None if they never do.
    """

    rows: tuple[dict[str, Any], ...]
    iterations: int
    repeats: int

    def _records(self) -> list[dict[str, Any]]:
        return list(self.rows)

    def _cells(self) -> Cells:
        cells = [
            [
                "method",
                "size",
                "storage",
                "memory",
                "disk",
                *(f"{name}, ms" for name in TIMES),
                "projection error",
                "image error",
                "pays off after",
            ]
        ]
        for row in self.rows:
            line = [row["method"], str(row["size"]), _way(row)]
            if row["skipped"]:
                cells.append([*line, *["-"] * 8, f"skipped: {row['skipped']}"])
                continue
            line += [
                format_bytes(row["nbytes"]),
                format_bytes(row["disk_bytes"]),
                *(_timing(row, name) for name in TIMES),
            ]
            payoff = "-" if row["storage"] == "traced" else str(row["payoff_iterations"] or "never")
            cells.append(
                [*line, f"{row['projection_error']:.2%}", f"{row['image_error']:.2%}", payoff]
            )
        return cells

    def _page(self) -> tuple[str, list[str], list[tuple[Any, str]]]:
        method = (
            f"Times are medians of {self.repeats} runs, with the least and the most in "
            "brackets, and leave out "
            "compilation. Errors are relative to the modified Shepp-Logan phantom: of its "
            "projected image from "
            f"its exact projections, and of {self.iterations} CGLS iterations from its "
            "image. Storing has paid off "
            "after the number of iterations at which building and storing have cost less "
            "than tracing afresh."
        )
        charts = [
            (
                ("nbytes", "memory, MB", 1e-6),
                "Memory against time",
                "Lower left is better. Bars span the runs.",
            ),
            (
                ("size", "pixels along a side", 1),
                "Growth with size",
                "One iteration is a forward and a transposed product.",
            ),
            (
                ("projection_error", "projection error, %", 100),
                "Accuracy against time",
                "The error of a method does not depend on its storage.",
            ),
        ]
        measured = [row for row in self.rows if not row["skipped"]]
        figures = (
            [(_chart(measured, title, *x), caption) for x, title, caption in charts]
            if measured
            else []
        )
        return "Memory against time", [method], figures


def _way(row: dict[str, Any]) -> str:
    way = row["storage"] + (f" in {format_bytes(row['budget'])}" if row["budget"] else "")
    return way + (
        f" ({row['mode']})"
        if row["storage"] != "traced" and row["mode"] not in (None, "memory")
        else ""
    )


def _timing(row: dict[str, Any], name: str) -> str:
    values = [1e3 * row[f"{name}_seconds{end}"] for end in ("", "_min", "_max")]
    digits = 2 if values[0] < 1 else 1 if values[0] < 20 else 0
    return "{:.{n}f} ({:.{n}f}-{:.{n}f})".format(*values, n=digits) if values[0] else "-"


def _chart(rows: list[dict[str, Any]], title: str, key: str, label: str, scale: float) -> Any:
    from matplotlib.ticker import LogLocator, NullFormatter

    figure, axes = new_figure(title, label, "one iteration, ms")
    methods = list(dict.fromkeys(row["method"] for row in rows))
    markers = {}
    for row in rows:
        middle, low, high = (1e3 * row[f"iteration_seconds{end}"] for end in ("", "_min", "_max"))
        way = "in a budget" if row["budget"] else row["storage"]
        markers[way] = _MARKERS.get(way, "^")
        colour = f"C{methods.index(row['method'])}"
        axes.errorbar(
            scale * row[key],
            middle,
            [[middle - low], [high - middle]],
            marker=markers[way],
            color=colour,
        )
    for number, method in enumerate(methods):
        axes.plot([], [], color=f"C{number}", linewidth=5, label=method)
    for way, marker in markers.items():
        axes.plot([], [], marker, color="0.4", label=way)
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if key != "nbytes" else (1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    if key == "size":
        axes.set_xticks(sorted({row["size"] for row in rows}))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
