"""The matrix interface and its kinds, and how one is loaded or built within a budget."""

from sysmat._matrix.costs import BuildCosts  # pickles of the first release name it here

__all__ = ["BuildCosts"]
