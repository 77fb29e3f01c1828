"""Projector pairs built on non-uniform FFTs, and Algotom's reconstructions, on all cores."""

from collections.abc import Callable

import joblib
import numpy as np

import sysmat
from benchmarks.peers import Pair

_TOLERANCE = 1e-3
Transform = Callable[[np.ndarray], np.ndarray]


class _Lines:
    """Half of each view's line through the spectrum, with the shortest period that is safe."""

    def __init__(self, g: sysmat.ParallelBeam) -> None:
        import ducc0

        radius = np.linalg.norm(g.image_shape) / 2
        reach = max(g.center, g.bins - 1 - g.center)
        self.period, self.bins = ducc0.fft.good_size(int(radius + reach) + 2, True), g.bins
        f = np.fft.rfftfreq(self.period)
        down, across = -np.sin(g.angles)[:, None] * f, np.cos(g.angles)[:, None] * f
        self.points = (2 * np.pi * np.stack([down, across], axis=-1)).reshape(-1, 2).astype("f4")
        halves = np.array(g.image_shape) // 2 - (np.array(g.image_shape) - 1) / 2
        phase = np.exp(-2j * np.pi * (f * g.center + down * halves[0] + across * halves[1]))
        footprint = np.sinc(f) * np.sinc(down) * np.sinc(across) / self.period
        self.to_view = (phase * footprint).astype("c8")
        self.from_view = (self.to_view.conj() * np.where(f % 0.5, 2, 1)).astype("c8")

    def pair(self, image: np.ndarray, to_points: Transform, to_grid: Transform) -> Pair:
        """For unit pixels and bins. The buffers are used again, as the libraries advise."""
        import ducc0

        options = {"axes": (1,), "nthreads": joblib.cpu_count()}
        grid = np.empty(image.shape, "c8")
        views = np.empty((len(self.to_view), self.period), "f4")
        spectra = np.empty_like(self.to_view)

        def run() -> np.ndarray:
            grid[:] = image
            np.multiply(to_points(grid).reshape(spectra.shape), self.to_view, out=spectra)
            ducc0.fft.c2r(spectra, lastsize=self.period, forward=False, out=views, **options)
            views[:, self.bins :] = 0
            ducc0.fft.r2c(views, out=spectra, **options)
            np.multiply(spectra, self.from_view, out=spectra)
            return to_grid(spectra.ravel()).real.copy()

        return run


def ducc0_pair(g: sysmat.ParallelBeam, image: np.ndarray) -> Pair:
    import ducc0

    lines, grid = _Lines(g), np.empty(image.shape, "c8")
    points = np.empty(len(lines.points), "c8")
    options = {"epsilon": _TOLERANCE, "nthreads": joblib.cpu_count(), "grid_shape": image.shape}
    forward = ducc0.nufft.plan(nu2u=False, coord=lines.points, **options)
    back = ducc0.nufft.plan(nu2u=True, coord=lines.points, **options)
    return lines.pair(
        image,
        lambda values: forward.u2nu(forward=True, grid=values, out=points),
        lambda values: back.nu2u(forward=False, points=values, out=grid),
    )


def finufft_pair(g: sysmat.ParallelBeam, image: np.ndarray) -> Pair:
    import finufft

    lines, grid = _Lines(g), np.empty(image.shape, "c8")
    points = np.empty(len(lines.points), "c8")
    options = {"eps": _TOLERANCE, "dtype": "complex64", "nthreads": joblib.cpu_count(), "fftw": 0}
    forward = finufft.Plan(2, image.shape, isign=-1, **options)  # FFTW measures its plans
    back = finufft.Plan(1, image.shape, isign=1, **options)
    for plan in (forward, back):
        plan.setpts(*np.ascontiguousarray(lines.points.T))
    return lines.pair(image, lambda v: forward.execute(v, points), lambda v: back.execute(v, grid))


def algotom(name: str, g: sysmat.ParallelBeam, sinogram: np.ndarray) -> Pair:
    """Its "fbp" or its "dfi", with the plain ramp."""
    from algotom.rec import reconstruction

    options = {"filter_name": None, "apply_log": False, "ncore": joblib.cpu_count()}
    options |= {"gpu": False} if name == "fbp" else {}
    solve = getattr(reconstruction, f"{name}_reconstruction")
    return lambda: solve(sinogram, g.center, angles=g.angles.copy(), **options)
