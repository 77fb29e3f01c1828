"""A slab: some slices, with all that is needed to solve them in any process."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from solvers._loop import Interrupted
from solvers._pipeline.recipe import LastMatrix, Recipe, Resources
from solvers._pipeline.results import JobCosts, Outcome
from solvers._pipeline.solver_choice import SolverChoice


class Solved(NamedTuple):
    number: int
    image: np.ndarray  # (slices, rows, columns)
    outcome: Outcome


@dataclass(frozen=True)
class Slab:
    number: int
    recipe: Recipe
    resources: Resources
    solver: SolverChoice
    sinogram: np.ndarray
    repaired: int

    def solve(self, matrices: LastMatrix, progress: bool = False) -> Solved:
        A, outcome = matrices.get(self.recipe, self.resources, progress)
        try:
            result = self.solver.run(A, self.sinogram, progress)
        except Interrupted as interruption:
            result = interruption.result
        residuals = tuple(step.residual for step in result.history)
        outcome = replace(
            outcome,
            costs=outcome.costs + JobCosts(**vars(result.costs)),
            stop_reason=result.stop_reason,
            residuals=residuals,
            residual=residuals[-1] if residuals else None,
            repaired=self.repaired,
        )
        return Solved(self.number, result.image.reshape(-1, *result.image.shape[-2:]), outcome)
