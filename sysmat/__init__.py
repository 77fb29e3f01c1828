"""Build a scan's sparse system matrix once, keep it, and multiply by it fast."""

from sysmat import io, phantoms
from sysmat._build import build
from sysmat._center import find_center
from sysmat._geometry import FanBeam, ParallelBeam
from sysmat._matrix import BuildCosts, SystemMatrix

__all__ = [
    "BuildCosts",
    "FanBeam",
    "ParallelBeam",
    "SystemMatrix",
    "build",
    "find_center",
    "io",
    "phantoms",
]
