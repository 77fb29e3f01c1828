"""The table of methods. A projector turns rays into CSR rows, and knows nothing of their storage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sysmat._projectors import chon_gil
from sysmat._projectors.rows import Rows
from sysmat._projectors.segments import trace_with


@dataclass(frozen=True)
class Method:
    """
    Attributes
    ----------
    trace : `trace(grid, views, rays, dtype)` gives the rays' rows.
    revision : part of the cache key; raise it whenever a weight changes.
    """

    trace: Callable[..., Rows]
    revision: int = 1


METHODS = {
    "line": Method(partial(trace_with, chon_gil.trace)),
}
