"""Options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
METHODS = (
    "auto fourier separable line joseph distance-driven strip pixel-linear pixel-cubic "
    "rotation-bilinear rotation-bicubic siddon jacobs zhao lee-kim chon-gil"
).split()
Decorator = Callable[[Any], Any]


class Numbers(click.ParamType):
    """One number, or several with commas between them."""

    def __init__(self, kind: type, name: str) -> None:
        self._kind, self.name = kind, name

    def convert(self, value: Any, parameter: Any, context: Any) -> Any:
        try:
            numbers = tuple(self._kind(word) for word in re.split("[,x]", str(value)))
        except ValueError:
            self.fail(f"{value!r} is not {self.name}")
        return numbers if len(numbers) > 1 else numbers[0]


class Name(click.Path):
    """A file to be written, with one of some endings."""

    def __init__(self, *suffixes: str) -> None:
        super().__init__(path_type=Path)
        self._suffixes = suffixes

    def convert(self, value: Any, parameter: Any, context: Any) -> Any:
        if Path(value).suffix.lower() not in self._suffixes:
            self.fail(f"the name {value} must end in {', '.join(self._suffixes)}", parameter)
        return super().convert(value, parameter, context)


def _interval(text: str, kind: type) -> tuple[Any, Any]:
    """Reads A:B, where either may be left out."""
    try:
        low, high = (kind(word) if word.strip() else None for word in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not A:B") from None
    return low, high


def bounds(context: Any, parameter: Any, text: str | None) -> tuple[Any, Any] | None:
    return None if text is None else _interval(text, float)


def rows(context: Any, parameter: Any, text: str | None) -> slice | int | None:
    if text is None:
        return None
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else slice(*_interval(text, int))


def auto_or_number(context: Any, parameter: Any, text: str | None) -> Any:
    try:
        return text if text is None or text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither auto nor a number") from None


def complete_method(context: Any, parameter: Any, begun: str) -> list[str]:
    """Also the last of a list."""
    done, comma, last = begun.rpartition(",")
    return [done + comma + name for name in METHODS if name.startswith(last)]


def group(*options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace a container that is not a result of sysmat."
)
cache = click.option(
    "--cache", type=PATH, metavar="DIR", help="The cache folder [$SYSMAT_CACHE, or the user's]."
)

geometry = group(
    click.option(
        "--geometry",
        type=PATH,
        metavar="FILE",
        help="A geometry file, a result's record, or a scanner's header.",
    ),
    click.option(
        "--angles",
        metavar="A:B|A..B|FILE",
        help="Degrees: 0:180 leaves out the end, 0..360 includes it.",
    ),
    click.option(
        "--center",
        callback=auto_or_number,
        metavar="auto|BIN",
        help="The 0-based bin under the axis.",
    ),
    click.option(
        "--center-row", type=float, metavar="ROW", help="The row under a cone's central ray."
    ),
    click.option(
        "--z-offset", type=float, metavar="L", help="Of a cone's volume, above the source's plane."
    ),
    click.option(
        "--size",
        type=Numbers(int, "N[,N[,N]]"),
        help="Pixels along each side [one per bin].",
    ),
    click.option(
        "--pixel-size", type=Numbers(float, "L[,L[,L]]"), help="[fills the field of view]"
    ),
    click.option("--bin-size", type=Numbers(float, "L[,L]"), help="At the detector [1]."),
    click.option("--source-to-axis", type=float, metavar="L", help="For a fan or a cone."),
    click.option("--source-to-detector", type=float, metavar="L", help="For a fan or a cone."),
    click.option("--detector", type=click.Choice(["flat", "arc"]), help="A fan's detector [flat]."),
    click.option(
        "--beam",
        type=click.Choice(["parallel", "fan", "cone"]),
        help="[follows from the rest]",
    ),
    click.option(
        "--save-geometry",
        type=PATH,
        metavar="FILE.toml",
        help="Write the geometry, for --geometry.",
    ),
    overwrite,
)
detector = group(
    click.option("--views", type=int, help="The number of views in a range of angles [180]."),
    click.option(
        "--bins", type=Numbers(int, "[ROWS,]N"), help="Bins of the detector; rows too for a cone."
    ),
)
model = group(
    click.option(
        "--method",
        default="auto",
        metavar="M",
        shell_complete=complete_method,
        help=f"{', '.join(METHODS)} [auto].",
    ),
    click.option(
        "--attenuation",
        type=PATH,
        metavar="FILE",
        help="SPECT: mu per unit length; on the image's grid, or DICOM, Interfile or NIfTI.",
    ),
    click.option(
        "--collimator",
        type=Numbers(float, "FWHM,SLOPE"),
        help="SPECT: the blur at the camera's face, and its growth with distance.",
    ),
    click.option(
        "--orbit-radius",
        type=Numbers(float, "L[,L...]"),
        help="SPECT: from the axis to the camera's face; or one for each view.",
    ),
    click.option(
        "--row-size",
        type=float,
        metavar="L",
        help="SPECT: blur along the axis too, over rows so far apart [a camera's file's].",
    ),
    click.option(
        "--dtype", type=click.Choice(["float32", "float64"]), default="float32", help="[float32]"
    ),
    click.option("--no-symmetry", is_flag=True, help="Store every row."),
    cache,
    click.option("--no-cache", is_flag=True, help="Neither load nor store the matrix."),
    click.option("--max-memory", metavar="SIZE", help="Such as 4GB [60% of what is free]."),
    click.option("--jobs", type=int, metavar="N", help="Threads [all that are allowed]."),
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Spread the work over a Dask cluster that shares the cache.",
)
