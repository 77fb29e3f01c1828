"""What getting a matrix has cost."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class BuildCosts:
    """The wall time that it took to get a matrix, in seconds.

    Attributes
    ----------
    from_cache : whether the matrix was loaded. If so, `build_seconds` and `store_seconds` are 0.
    build_seconds : finding the symmetries, tracing, and packing for the kernels.
    store_seconds : writing to the cache.
    load_seconds : reading from the cache, checking, and packing for the kernels.
    compile_seconds : compiling kernels, or loading compiled ones.
    trace_seconds : the projector's own share of `build_seconds`.
    """

    from_cache: bool
    build_seconds: float = 0.0
    store_seconds: float = 0.0
    load_seconds: float = 0.0
    compile_seconds: float = 0.0
    trace_seconds: float = 0.0


def total(costs: Iterable[BuildCosts]) -> BuildCosts:
    cached, *seconds = zip(*(vars(each).values() for each in costs), strict=True)
    return BuildCosts(all(cached), *map(sum, seconds))
