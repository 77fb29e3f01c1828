"""An entry being built. Its finished chunks outlive a kill, for the next builder."""

import contextlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._projectors.rows import Rows
from sysmat._store import cache
from sysmat._store.entry import Checksums, DamagedEntry, Files, canonical, write_group, write_root

_NOTES = "progress"  # a folder of the draft alone


@dataclass(frozen=True)
class Draft:
    """Only the holder of the entry's lock, and its workers, use it."""

    entry: Path

    @property
    def path(self) -> Path:
        return self.entry.with_suffix(".draft")

    def _note(self, name: str, value: Any) -> None:
        (self.path / _NOTES / name).write_bytes(canonical([value, zlib.crc32(canonical(value))]))

    def _recall(self, name: str) -> Any:
        with contextlib.suppress(OSError, ValueError, TypeError):
            value, checksum = json.loads((self.path / _NOTES / name).read_bytes())
            if checksum == zlib.crc32(canonical(value)):
                return value
        return None

    def begin(self, traced: np.ndarray, chunk_starts: np.ndarray) -> np.ndarray:
        """Start afresh, or go on with an earlier draft. Returns the chunks to build."""
        rays, plan = zlib.crc32(traced.data), self._recall("plan")
        if plan and plan["rays"] == rays and len(plan["chunk_starts"]) >= len(chunk_starts):
            return np.array(plan["chunk_starts"])
        cache.remove(self.path)
        (self.path / _NOTES).mkdir(parents=True)
        self._note("plan", {"rays": rays, "chunk_starts": chunk_starts.tolist()})
        return chunk_starts

    def write_chunk(self, chunk: int, rows: Rows) -> Checksums:
        checksums = write_group(self.path, f"chunk-{chunk}", rows._asdict())
        self._note(str(chunk), checksums)
        return checksums

    def finished_chunk(self, chunk: int, rows: int, columns: int) -> tuple[Rows, Checksums] | None:
        if checksums := self._recall(str(chunk)):
            with contextlib.suppress(DamagedEntry):
                files = Files(self.path, checksums)
                files.verify(skip_rows=True)
                return files.chunk_rows(chunk, slice(0, rows), columns), checksums
        return None

    def publish(
        self,
        groups: Mapping[str, Mapping[str, np.ndarray]],
        files: Checksums,
        attributes: Mapping[str, Any],
    ) -> None:
        """Add the last groups and the root, and become the entry by one rename."""
        for name, arrays in groups.items():
            files = files | (write_group(self.path, name, arrays) if arrays else {})
        write_root(self.path, {**attributes, "files": files})
        cache.remove(self.path / _NOTES)
        cache.remove(self.entry)
        self.path.rename(self.entry)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            cache.remove(self.path)
