"""Build a scan's sparse system matrix once, keep it, and multiply by it fast."""

from sysmat import io, phantoms
from sysmat._astra import from_astra
from sysmat._build import build, estimate, from_scipy, load
from sysmat._center import find_center
from sysmat._estimate import Estimate
from sysmat._export import export
from sysmat._geometry import ConeBeam, FanBeam, ParallelBeam
from sysmat._inspection import Inspection, inspect
from sysmat._matrix import BuildCosts, SystemMatrix
from sysmat._matrix_stack import MatrixStack
from sysmat._projectors.collimator import Collimator
from sysmat._vectors import VectorGeometry

__all__ = [
    "BuildCosts",
    "Collimator",
    "ConeBeam",
    "Estimate",
    "FanBeam",
    "Inspection",
    "MatrixStack",
    "ParallelBeam",
    "SystemMatrix",
    "VectorGeometry",
    "build",
    "estimate",
    "export",
    "find_center",
    "from_astra",
    "from_scipy",
    "inspect",
    "io",
    "load",
    "phantoms",
]
