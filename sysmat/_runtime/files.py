"""Errors that name their file, and files that are replaced whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


class FileProblem(ValueError):
    """A fault in a file, which the message names."""


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report whatever goes wrong in reading as a fault of this file.

    On damaged input the formats' libraries raise almost any kind of exception.
    """
    try:
        yield
    except (FileProblem, FileNotFoundError, PermissionError, MemoryError, ModuleNotFoundError):
        raise
    except (ValueError, TypeError) as error:
        raise FileProblem(f"{path}: {error}") from error
    except Exception as error:
        raise FileProblem(f"{path}: it is damaged or truncated ({error})") from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write a file or a folder to, which then takes the place of `path`."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".sysmat-", dir=path.parent))
    draft, old = scratch / path.name, scratch / f"old-{path.name}"
    try:
        yield draft
        if draft.is_dir() and path.exists():  # a rename cannot replace a folder
            path.rename(old)
        draft.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


def disk_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
