"""The interpolation kernels of the pixel-driven and the rotation methods."""

from sysmat._runtime.jit import inline


@inline
def tap(offset: float, reach: int) -> float:
    """The weight at an offset: linear for a reach of 1, cubic convolution (a = −½) for 2."""
    x = min(abs(offset), reach)
    if reach == 1:
        return 1 - x
    near, far = (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
    return near if x < 1 else far
