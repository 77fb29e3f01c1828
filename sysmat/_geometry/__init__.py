"""Where the rays run: beams, per-view vectors, the grid, and its symmetries."""

# Pickles of the first release name these here.
from sysmat._geometry.beams import ConeBeam, FanBeam, ParallelBeam

__all__ = ["ConeBeam", "FanBeam", "ParallelBeam"]
