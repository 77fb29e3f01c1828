"""Amounts of memory: how much is free, and how to write and read them."""

import re
from pathlib import Path

from sysmat._runtime import checks

_PREFIXES = ("", "k", "M", "G", "T")
# Limit, usage and the prefix of statistics, in control groups v2 and v1.
_CONTROL_GROUPS = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def format_bytes(count: float) -> str:
    """
    >>> format_bytes(1_925_000_000), format_bytes(512)
    ('1.93 GB', '512 B')
    """
    power = 0
    while count >= 999.5 and power < len(_PREFIXES) - 1:
        count, power = count / 1000, power + 1
    return f"{count:.3g} {_PREFIXES[power]}B"


def parse_bytes(name: str, value: int | float | str) -> int:
    """
    >>> parse_bytes("size", "1.5 GB"), parse_bytes("size", "2MiB"), parse_bytes("size", 100)
    (1500000000, 2097152, 100)
    """
    if not isinstance(value, str):
        return int(checks.positive(name, value))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if not match:
        raise ValueError(f"{name} must be a number of bytes or a size such as 4GB, not {value!r}")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(checks.positive(name, float(match[1])) * (1024 if match[3] else 1000) ** power)


def free_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or job."""
    import psutil

    return min([psutil.virtual_memory().available, *control_group_room()])


def control_group_room(root: Path = Path("/")) -> list[int]:
    """The room left under each memory limit of this process's control group and its parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = {line.split(":")[1]: Path(line.split(":", 2)[2].lstrip("/")) for line in lines}
    room = []
    for controller, limit, usage, prefix in _CONTROL_GROUPS:
        group = groups.get(controller, Path())
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controller / level
            try:
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                statistics = (folder / "memory.stat").read_text().split()
                values = dict(zip(statistics[::2], statistics[1::2], strict=False))
                cached = (values.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                room.append(max(free + sum(map(int, cached)), 0))  # the kernel drops that at need
            except (OSError, ValueError):  # no such group, or no limit on it
                continue
    return room


def require_memory(count: float, purpose: str) -> None:
    """Refuse a job that cannot fit, before it allocates."""
    if count > 2**26 and count > (free := free_memory()):
        raise MemoryError(
            f"{purpose} needs about {format_bytes(count)}, but only {format_bytes(free)} is free"
        )
