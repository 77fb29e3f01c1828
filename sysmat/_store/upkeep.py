"""List, verify and prune a cache folder."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sysmat._runtime.files import disk_bytes
from sysmat._store import cache
from sysmat._store.entry import DamagedEntry, Entry, NewerEntry


@dataclass(frozen=True)
class Listing:
    """An entry's state: "ok", "damaged", "newer" or "unreadable", with the reason if not ok."""

    path: Path
    status: str
    reason: str
    disk_bytes: int
    last_used: float
    attributes: dict[str, Any]


def folder_of(choice: Path | None) -> Path:
    folder = cache.cache_folder(choice)
    assert folder is not None
    return folder


def survey(folder: Path, verify: bool) -> list[Listing]:
    """The entries, the last used first. Without `verify` only their roots are checked."""
    listings = []
    for path in cache.own_paths(folder, "zarr"):
        status, reason, attributes = "ok", "", {}
        try:
            if cache.is_newer(path):
                raise NewerEntry("it is from a later sysmat")
            entry = Entry(path)
            attributes = entry.attributes
            if verify:
                entry.verify()
        except DamagedEntry as error:
            status, reason = "damaged", str(error)
        except NewerEntry as error:
            status, reason = "newer", str(error)
        except OSError as error:
            status, reason = "unreadable", str(error)
        try:
            used = path.stat().st_mtime
            listings.append(Listing(path, status, reason, disk_bytes(path), used, attributes))
        except FileNotFoundError:  # another process has just removed it
            continue
    return sorted(listings, key=lambda listing: -listing.last_used)


def prune(folder: Path, days: float | None, most_bytes: int | None) -> Iterator[tuple[Path, str]]:
    """Remove leftovers, damaged entries, and those unused for `days` or beyond `most_bytes`.

    Yields what it removed, and why.
    """
    for draft in cache.remove_leftovers(folder):
        yield draft, "unfinished"
    kept = 0
    for listing in survey(folder, verify=True):
        if listing.status in ("newer", "unreadable"):
            continue
        if listing.status == "damaged":
            reason = "damaged"
        elif days is not None and time.time() - listing.last_used >= days * 86400:
            reason = "unused"
        elif most_bytes is not None and kept + listing.disk_bytes > most_bytes:
            reason = "over the size limit"
        else:
            kept += listing.disk_bytes
            continue
        if cache.remove_if_idle(listing.path):
            yield listing.path, reason


def find_entry(name: Path, choice: cache.CacheChoice) -> Path:
    """An entry by its folder, or by the start of its name or key."""
    folder = cache.cache_folder(choice)
    if name.is_dir() or not folder:
        return name
    entries = cache.own_paths(folder, "zarr")
    found = [p for p in entries if p.name.startswith(str(name)) or f"-{name}" in p.name]
    if len(found) != 1:
        raise ValueError(f"{name} names {len(found)} entries in {folder}: see sysmat cache list")
    return found[0]
