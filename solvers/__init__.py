"""Reconstruction by sparse products with a system matrix.

Every solver takes one slice or a stack, and solves each slice as if it were alone. One iteration is
one pass over all the data. These parameters mean the same wherever they appear:

A : SystemMatrix
    Or any `LinearOperator`, for solvers that need only products; their image is then flat.
sinogram : (views, bins) or (slices, views, bins)
iterations : int
x0 : array, optional
    The first image; zero by default.
bounds : (lower, upper), optional
    Numbers, images or None. The image is clipped to them after every update.
weights : array, optional
    How much each ray counts; it is broadcast to the sinogram. A ray of weight 0 may hold anything.
callback : function, optional
    Called with a copy of the image after each iteration, off the clock.
progress : bool
    Show a progress bar on standard error.
"""

from solvers._cgls import cgls
from solvers._loop import Result, SolveCosts, Step
from solvers._sirt import sirt

__all__ = ["Result", "SolveCosts", "Step", "cgls", "sirt"]
