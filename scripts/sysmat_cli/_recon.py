"""`sysmat recon`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sysmat_cli import _options, _terminal
from sysmat_cli._options import PATH, Numbers

if TYPE_CHECKING:
    from solvers import Reconstruction

_SOLVERS = ["wiener", "cgls", "sirt", "sart", "art", "mlem", "osem", "bsrem", "tv", "fbp"]
_FILTERS = ["ram-lak", "shepp-logan", "cosine", "hamming", "hann"]


@click.command()
@click.argument("inputs", nargs=-1, required=True, type=PATH, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    "outputs",
    type=PATH,
    multiple=True,
    required=True,
    help=(
        ".tif, .npy, .h5, .zarr, .nii, .mrc, a folder for numbered TIFFs, or .png for a preview; "
        "may be repeated. For many inputs, a folder or a name with {name} in it."
    ),
)
@click.option(
    "--solver",
    type=click.Choice(_SOLVERS),
    help="[wiener: FBP smoothed as the data call for; cgls for a limited arc; osem for counts]",
)
@click.option(
    "--iterations", type=int, metavar="N", help="Passes over the data [the solver's own]."
)
@click.option(
    "--stop",
    multiple=True,
    metavar="RULE",
    help="residual[:TOL], image[:TOL], discrepancy:NOISE or periodogram.",
)
@click.option("--relaxation", type=float, metavar="X", help="sirt, sart [1]; art [0.1].")
@click.option(
    "--order",
    type=click.Choice(["golden", "sequential", "random"]),
    help="art, sart [golden]; osem [sequential].",
)
@click.option("--seed", type=int, metavar="N", help="For the random order [0].")
@click.option("--block-size", type=int, metavar="N", help="sart: views taken at once [1].")
@click.option("--subsets", type=int, metavar="N", help="osem, bsrem [8].")
@click.option(
    "--background", metavar="X|FILE", help="mlem, osem, bsrem: expected counts from scatter."
)
@click.option(
    "--scatter",
    metavar="auto|dual|triple|N[,M]",
    help="The same, from the file's other energy windows.",
)
@click.option(
    "--prior",
    type=click.Choice(["relative-difference", "quadratic"]),
    help="bsrem [relative-difference].",
)
@click.option("--damping", type=float, metavar="X", help="cgls: Tikhonov damping [0].")
@click.option(
    "--weight", type=float, metavar="X", help="tv, bsrem: of the penalty [from the data]."
)
@click.option("--filter", type=click.Choice(_FILTERS), help="fbp [ram-lak].")
@click.option(
    "--bounds",
    callback=_options.bounds,
    metavar="LOW:HIGH",
    help="Such as 0: for no negative values.",
)
@click.option("--x0", metavar="fbp|X|FILE", help="The first image [fbp for tv].")
@click.option("--mask", metavar="circle|FILE", help="The pixels to solve for.")
@click.option(
    "--weights",
    metavar="counts|FILE",
    help="How much each ray counts: by its statistics, or as given.",
)
@click.option(
    "--post-filter",
    type=float,
    metavar="FWHM",
    help="Smooth the result by a Gaussian of this length.",
)
@click.option(
    "--key",
    metavar="NAME",
    help="The data's name in a container or folder, or an energy window or bed.",
)
@click.option("--layout", metavar="AXES", help="Such as views,bins or views,rows,bins.")
@click.option(
    "--values",
    type=click.Choice(["intensity", "integrals", "counts"]),
    help="What the numbers are.",
)
@click.option("--flat", type=PATH, metavar="F", help="Flat fields: a file or a folder.")
@click.option("--dark", type=PATH, metavar="F", help="Dark fields: a file or a folder.")
@click.option("--rows", callback=_options.rows, metavar="A:B", help="Only detector rows A to B-1.")
@click.option(
    "--open-beam/--no-open-beam",
    default=None,
    help="Divide each view by its edges [where they see air].",
)
@click.option(
    "--remove-outliers/--no-remove-outliers",
    default=None,
    help="Interpolate over readings that are far too bright [on].",
)
@click.option(
    "--interpolate-flats/--no-interpolate-flats",
    default=None,
    help="Follow a beam that changes between the flats [on].",
)
@click.option(
    "--paganin",
    type=Numbers(float, "D/B,KEV,MM|BINS"),
    help="Phase filter: delta over beta, energy and distance; or a length.",
)
@click.option(
    "--beam-hardening",
    type=Numbers(float, "C1,C2[,...]"),
    help="Turn each line integral p into C1 p + C2 p^2 + ...",
)
@click.option(
    "--tilt",
    callback=_options.auto_or_number,
    metavar="auto|DEG",
    help="Of the axis [auto, unless the centre is stated].",
)
@click.option(
    "--reverse",
    is_flag=True,
    default=None,
    help="The scan turned the other way: negate the angles.",
)
@click.option(
    "--extend/--no-extend",
    default=True,
    help="Allow for a sample that passes the image or the detector [on].",
)
@click.option("--remove-stripes", is_flag=True, help="Even out the bins' responses, against rings.")
@click.option("--binning", type=int, metavar="N", help="Merge N bins and N rows into one.")
@_options.geometry
@_options.model
@click.option(
    "--matrix",
    type=PATH,
    metavar="FILE.npz",
    help="Solve with your own SciPy sparse matrix instead.",
)
@_options.scheduler
@_options.as_json
def recon(inputs: tuple[Path, ...], outputs: tuple[Path, ...], as_json: bool, **flags: Any) -> int:
    """Reconstruct a scan: a file, or a folder of projections.

    What the file states needs no flag, and a flag overrides it.
    """
    import solvers

    reports: list[dict[str, Any]] = []
    status = 0

    def show(result: solvers.Reconstruction) -> None:
        reports.append(_as_json(result))
        if not as_json:
            _print(result)

    _terminal.announce_compiling()
    flags |= {"progress": _terminal.shows_progress(), "on_note": _terminal.note, "on_result": show}
    try:
        solvers.reconstruct(list(inputs), outputs, **flags)
    except solvers.Interrupted:
        status = 130
    if as_json:
        _terminal.print_json(reports[0] | ({"files": reports} if len(inputs) > 1 else {}))
    return status


def _as_json(result: "Reconstruction") -> dict[str, Any]:
    fields = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    geometry, costs = fields.pop("geometry"), fields.pop("costs")
    return fields | vars(costs) | {"pixel_size": geometry and geometry.pixel_size}


def _print(result: "Reconstruction") -> None:
    costs, seconds = result.costs, result.costs.iteration_seconds
    total = sum(seconds)
    each = f"{len(seconds)} of {total / max(len(seconds), 1):.4f} s, {total:.3f} s in all"
    ended = f"{result.solver}, stopped by {result.stop_reason}"
    if result.residual is not None:
        ended += f", relative residual {result.residual:.4g}"
    if result.deviance is not None:
        ended += f", deviance {result.deviance:.4g} a ray"
    written = f"{', '.join(map(str, result.outputs))}: {result.shape}"
    if result.unit and result.values != "counts":
        written += f", values per {result.unit}"
    size = _terminal.format_bytes(result.nbytes)
    _terminal.print_table(
        [
            ("scan", f"{result.input}: {result.values}, (rows, views, bins) = {result.scan_shape}"),
            ("geometry", result.geometry or "that of the given matrix"),
            ("matrix", f"{result.method}, {result.nnz:,} entries in {size}"),
            ("", _terminal.describe_build(costs)),
            ("compile", f"{costs.compile_seconds:.3f} s"),
            ("solver", ended),
            ("set-up", f"{costs.setup_seconds:.3f} s"),
            ("iterations", each),
            ("wrote", written),
        ]
    )
