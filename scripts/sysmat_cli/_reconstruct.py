"""`sysmat recon`: run the jobs, write their results, and report."""

import itertools
import statistics
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._runtime.progress import progress_bar
from sysmat.io._write import save, writer_for
from sysmat_cli import _arguments, _terminal
from sysmat_cli._arguments import Options
from sysmat_cli._job import Job
from sysmat_cli._slabs import Checkpoint, Outcome, last_matrix, solve_on_cluster
from sysmat_cli._terminal import say

_SUMS = (
    "build_seconds",
    "store_seconds",
    "load_seconds",
    "compile_seconds",
    "setup_seconds",
    "repaired",
    "matrix_loads",
)
_COSTS = ("from_cache", *_SUMS[:5], "iteration_seconds")


def reconstruct_all(options: Options) -> int:
    """Returns the exit status."""
    _terminal.announce_compiling()
    outputs = _name_outputs(options["inputs"], options["outputs"])
    reports, geometry, run = [], None, uuid.uuid4().hex
    with _arguments.cluster(options["scheduler"]) as client:
        for path, targets in outputs.items():
            job = Job(path, options, geometry, run)
            for note in job.scan.notes:
                say(f"note: {note}")
            reports.append(report := _reconstruct(job, targets, client, options))
            if not options["as_json"]:
                _print_report(job, report)
            geometry = job.geometry
            if report["stop_reason"] == "interrupted":
                break
    if options["as_json"]:
        _terminal.print_json(reports[0] | ({"files": reports} if len(outputs) > 1 else {}))
    return 130 if reports[-1]["stop_reason"] == "interrupted" else 0


def _name_outputs(inputs: tuple[Path, ...], patterns: tuple[Path, ...]) -> dict[Path, list[Path]]:
    """Each input's outputs, checked before any work is done."""
    if len(inputs) > 1:
        patterns = tuple(p if p.suffix else p / "{name}.npy" for p in patterns)
    outputs = {
        path: [Path(str(p).replace("{name}", path.absolute().stem)) for p in patterns]
        for path in inputs
    }
    targets = [target.resolve() for target in itertools.chain(*outputs.values())]
    if len(set(targets)) < len(targets):
        raise ValueError(
            "two results would get one name: give -o a folder or a name with {name} in it, "
            "and inputs of different names"
        )
    for path, target in itertools.product(inputs, targets):
        if not path.exists():
            raise ValueError(f"{path}: no such file or folder")
        if path.resolve() == target:
            raise ValueError(f"the output would overwrite the input {path}")
    for target in itertools.chain(*outputs.values()):
        writer_for(target)
    return outputs


def _reconstruct(job: Job, targets: list[Path], client: Any, options: Options) -> dict[str, Any]:
    checkpoint, resumed = None, 0
    if job.slab_count == 1:
        image: Any
        image, outcome = job.slab(0).solve(_terminal.shows_progress(), _arguments.report_mode)
        outcomes, image = [outcome], image[0] if len(image) == 1 else image
    else:
        checkpoint = Checkpoint(targets[0], job.fingerprint())
        outcomes, resumed, image = _solve_slabs(job, checkpoint, client)

    report = _combine(outcomes)
    if report["stop_reason"] == "interrupted":
        if not report["iterations"]:
            raise KeyboardInterrupt
        # An unfinished image never takes the place of an earlier result, or poses as the volume.
        targets = [
            t.with_stem(f"{t.stem}.interrupted") if checkpoint or t.exists() else t for t in targets
        ]
        say(
            f"interrupted: saving the last finished iterate as {targets[0]}"
            + "; the same command goes on from the finished slabs" * bool(checkpoint)
        )
        checkpoint = None
    if report["repaired"]:
        say(f"note: repaired {report['repaired']:,} dead values by interpolation")
    center = getattr(job.geometry, "center", None)
    if center is not None and options["binning"] > 1:
        center = (np.add(center, 0.5) * options["binning"] - 0.5).tolist()
    settings = {
        "input": str(job.path),
        "values": job.scan.values,
        "method": "given" if options["matrix"] else options["method"],
        "solver": job.solver,
    }
    others = (
        "rows",
        "key",
        "flat",
        "dark",
        "attenuation",
        "collimator",
        "orbit_radius",
        "open_beam",
        "remove_stripes",
        "binning",
        "dtype",
    )
    record = {
        "notes": job.scan.notes,
        "settings": _recordable(
            settings
            | {name: options[name] for name in others}
            | job.settings
            | {name: report[name] for name in ("stop_reason", "residual", "repaired")}
        ),
        "costs": {name: report[name] for name in _COSTS},
    }
    for target in targets:
        save(target, image, "image", job.geometry, job.scan.unit, record)
    if checkpoint:
        checkpoint.remove()
    *center_row, center = np.ravel([center]).tolist()
    facts = {
        "outputs": targets,
        "shape": image.shape,
        "center": center,
        "unit": job.scan.unit,
        "pixel_size": getattr(job.geometry, "pixel_size", None),
    }
    return (
        settings
        | facts
        | dict(zip(["center_row"], center_row, strict=False))
        | report
        | {"resumed_slabs": resumed, "notes": job.scan.notes}
    )


def _solve_slabs(job: Job, checkpoint: Checkpoint, client: Any) -> tuple[list[Outcome], int, Any]:
    """Each slab's outcome, how many were already there, and the volume or an interrupted slab."""
    found = {number: checkpoint.outcome(number) for number in range(job.slab_count)}
    outcomes = [outcome for outcome in found.values() if outcome]
    waiting = [number for number, outcome in found.items() if not outcome]
    if resumed := len(outcomes):
        say(f"note: going on from {resumed} of {job.slab_count} slabs in {checkpoint.folder}")
    first: Outcome = {}
    if waiting and (shared := job.shared_matrix()):
        A, first = last_matrix.get(shared[0], **shared[1], progress=_terminal.shows_progress())
        _arguments.report_mode(A)
    slabs = map(job.slab, waiting)
    solved = (
        solve_on_cluster(client, slabs)
        if client
        else ((slab.number, *slab.solve()) for slab in slabs)
    )
    with progress_bar("Slabs", len(waiting), _terminal.shows_progress()) as advance:
        for number, image, outcome in solved:
            outcome |= {name: outcome[name] + first[name] for name in _SUMS if name in first}
            outcome["from_cache"] &= first.get("from_cache", True)
            outcomes.append(outcome)
            first = {}
            if outcome["stop_reason"] == "interrupted":
                return [outcome], resumed, image
            checkpoint.save(number, image, outcome)
            advance()
    return outcomes, resumed, checkpoint.volume(job.slices, job.per_slab)


def _combine(outcomes: list[Outcome]) -> dict[str, Any]:
    """Times add up over the slabs, iteration by iteration. The residual is the worst slab's."""
    longest = max(outcomes, key=lambda outcome: len(outcome["residuals"]))
    seconds = itertools.zip_longest(
        *(outcome["iteration_seconds"] for outcome in outcomes), fillvalue=0
    )
    return longest | {
        **{name: sum(outcome[name] for outcome in outcomes) for name in _SUMS},
        "from_cache": all(outcome["from_cache"] for outcome in outcomes),
        "iterations": len(longest["residuals"]),
        "iteration_seconds": [sum(step) for step in seconds],
        "residual": max((o["residuals"][-1] for o in outcomes if o["residuals"]), default=None),
    }


def _recordable(settings: dict[str, Any]) -> dict[str, Any]:
    """TOML has no None and no paths."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple) and None in value:
            return ":".join("" if end is None else str(end) for end in value)
        return str(value) if isinstance(value, Path) else value

    return {name: plain(value) for name, value in settings.items() if value is not None}


def _print_report(job: Job, report: dict[str, Any]) -> None:
    from sysmat._runtime.memory import format_bytes

    seconds, residual = report["iteration_seconds"], report["residual"]
    each = f"{len(seconds)} of {statistics.mean(seconds or [0]):.4f} s, {sum(seconds):.3f} s in all"
    ended = f"{job.solver}, stopped by {report['stop_reason']}"
    per_unit = (
        f", values per {job.scan.unit}" if job.scan.unit and job.scan.values != "counts" else ""
    )
    _terminal.print_table(
        [
            ("scan", f"{job.path}: {job.scan.values}, (rows, views, bins) = {job.scan.shape}"),
            ("geometry", job.geometry or "that of the given matrix"),
            (
                "matrix",
                (
                    f"{report['method']}, {report['nnz']:,} entries in "
                    f"{format_bytes(report['nbytes'])}"
                ),
            ),
            ("", _terminal.describe_build(report)),
            ("compile", f"{report['compile_seconds']:.3f} s"),
            ("solver", ended + ("" if residual is None else f", relative residual {residual:.4g}")),
            ("set-up", f"{report['setup_seconds']:.3f} s"),
            ("iterations", each),
            (
                "wrote",
                f"{', '.join(map(str, report['outputs']))}: {tuple(report['shape'])}{per_unit}",
            ),
        ]
    )
