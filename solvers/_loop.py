"""The one iteration loop. It owns the clock, the history, the callback and the progress bar."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from solvers._problem import Problem, dot
from sysmat import _checks
from sysmat._progress import progress_bar

Callback = Callable[[np.ndarray], object]


@dataclass(frozen=True)
class Step:
    """One finished iteration.

    Attributes
    ----------
    iteration : counted from 1.
    residual : ‖b − Ax‖ / ‖b‖ after it, with the rays' weights, over all slices.
    seconds : how long it took.
    """

    iteration: int
    residual: float
    seconds: float


@dataclass(frozen=True)
class SolveCosts:
    """Wall time in seconds. Neither building the matrix nor callbacks are part of it."""

    setup_seconds: float
    iteration_seconds: tuple[float, ...]
    compile_seconds: float


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstruction.

    Attributes
    ----------
    image : (rows, columns), or a stack if the sinogram was one.
    iterations : how many were run.
    stop_reason : "iterations" or "converged". Of a stack, that of the last slice to stop.
    history : a `Step` for each iteration.
    costs : SolveCosts
    """

    image: np.ndarray = field(repr=False)
    iterations: int
    stop_reason: str
    history: tuple[Step, ...] = field(repr=False)
    costs: SolveCosts = field(repr=False)


class Iterate(NamedTuple):
    """What a solver yields: first when it is set up, then after each pass over the data.

    It may go on to change the arrays. `converged` says for each slice that no step can improve it.
    """

    image: np.ndarray
    residual: np.ndarray
    converged: np.ndarray | bool = False


def run(
    iterates: Iterator[Iterate],
    problem: Problem,
    iterations: int,
    callback: Callback | None,
    progress: bool,
) -> Result:
    iterations = _checks.integer("iterations", iterations, least=0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the image, not {callback!r}")
    clock, state = problem.clock, next(iterates)
    image, misfits = state.image.copy(), dot(problem.weigh(state.residual), state.residual)
    scale = dot(problem.weigh(problem.data), problem.data).sum() or 1.0
    running = ~np.broadcast_to(state.converged, (problem.slices, 1))
    history: list[Step] = []
    setup_seconds = clock.lap()

    with progress_bar("Solving", iterations, progress) as advance:
        while running.any() and len(history) < iterations:
            clock.lap()
            with np.errstate(over="ignore", invalid="ignore"):
                state = next(iterates)
                np.copyto(misfits, dot(problem.weigh(state.residual), state.residual), where=running)
            if not np.isfinite(misfits).all():
                raise FloatingPointError(f"the solver diverged in iteration {len(history) + 1}")
            image = state.image.copy() if running.all() else np.where(running, state.image, image)
            running = running & ~np.asarray(state.converged)
            history.append(Step(len(history) + 1, float(np.sqrt(misfits.sum() / scale)), clock.lap()))
            if callback:
                callback(problem.shaped(image.copy()))
            advance()

    costs = SolveCosts(setup_seconds, tuple(step.seconds for step in history), clock.compile_seconds)
    reason = "iterations" if running.any() else "converged"
    return Result(problem.shaped(image), len(history), reason, tuple(history), costs)
