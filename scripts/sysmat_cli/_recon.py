"""`sysmat recon`: its options."""

from typing import Any

import click

from sysmat_cli import _options
from sysmat_cli._options import PATH

_SOLVERS = ["cgls", "sirt", "sart", "art", "mlem", "osem", "tv", "fbp"]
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
        ".npy, .tif, .h5, .zarr, or .png for a preview; may be repeated. For many inputs, a "
        "folder or a name with {name} in it."
    ),
)
@click.option(
    "--solver",
    type=click.Choice(_SOLVERS),
    help="[cgls, until its residual is noise; osem for counts]",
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
@click.option("--subsets", type=int, metavar="N", help="osem [8].")
@click.option("--background", metavar="X|FILE", help="mlem, osem: expected counts from scatter.")
@click.option("--damping", type=float, metavar="X", help="cgls: Tikhonov damping [0].")
@click.option(
    "--weight", type=float, metavar="X", help="tv: of the total variation [from the noise]."
)
@click.option("--filter", type=click.Choice(_FILTERS), help="fbp [ram-lak].")
@click.option(
    "--bounds",
    callback=_options.interval(float),
    metavar="LOW:HIGH",
    help="Such as 0: for no negative values.",
)
@click.option("--x0", type=PATH, metavar="FILE", help="The first image.")
@click.option(
    "--weights", type=PATH, metavar="FILE", help="How much each ray, or each bin, counts."
)
@click.option(
    "--key", metavar="NAME", help="The data's name in a container or folder, or an energy window."
)
@click.option("--layout", metavar="AXES", help="Such as views,bins or views,rows,bins.")
@click.option(
    "--values",
    type=click.Choice(["intensity", "integrals", "counts"]),
    help="What the numbers are.",
)
@click.option("--flat", type=PATH, metavar="F", help="Flat fields: a file or a folder.")
@click.option("--dark", type=PATH, metavar="F", help="Dark fields: a file or a folder.")
@click.option(
    "--rows", callback=_options.interval(int), metavar="A:B", help="Only detector rows A to B-1."
)
@click.option(
    "--open-beam/--no-open-beam",
    default=None,
    help="Divide each view by its edges [where they see air].",
)
@click.option("--remove-stripes", is_flag=True, help="Even out the bins' responses, against rings.")
@click.option(
    "--binning", type=int, default=1, metavar="N", help="Merge N bins and N rows into one."
)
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
def recon(**options: Any) -> int:
    """Reconstruct a scan: a file, or a folder of projections.

    What the file states needs no flag, and a flag overrides it.
    """
    from sysmat_cli._reconstruct import reconstruct_all

    return reconstruct_all(options)
