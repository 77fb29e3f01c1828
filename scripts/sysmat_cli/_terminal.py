"""What the command prints: results on standard output, everything else on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

_announced: list[bool] = []


def _printable(text: str) -> str:
    """One line, in which a file's own text cannot steer the terminal."""
    line = "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "ascii"
    return line.encode(encoding, "replace").decode(encoding)


def say(message: str) -> None:
    click.echo(_printable(message), err=True)


def shows_progress() -> bool:
    return sys.stderr.isatty()


def announce_compiling() -> None:
    """Say so, once, if a kernel turns out not to be compiled yet."""
    from sysmat._runtime.jit import on_first_compilation

    if not _announced:
        _announced.append(True)
        on_first_compilation(
            lambda: say("compiling kernels for this machine; later runs will reuse them")
        )


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2, default=str))


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def describe_build(costs: dict[str, Any]) -> str:
    parts = [f"{name} {costs[f'{name}_seconds']:.3f} s" for name in ("build", "store", "load")]
    return ", ".join(parts) + (" (from the cache)" if costs["from_cache"] else "")
