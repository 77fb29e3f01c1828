"""Read scans from the files that scanners write, correct them, and write results."""

from sysmat.io._geometry_file import load_geometry, save_geometry
from sysmat.io._read import read
from sysmat.io._scan import Corrected, Scan
from sysmat.io._write import write

__all__ = ["Corrected", "Scan", "load_geometry", "read", "save_geometry", "write"]
