"""A matrix is a SciPy LinearOperator, so PyLops can combine it with operators of its own."""

import numpy as np
import pylops

import solvers
import sysmat

geometry = sysmat.ParallelBeam(64, np.linspace(0, np.pi, 20, endpoint=False), 64)
body = sysmat.phantoms.disc(24) + sysmat.phantoms.square(12, (6, 4))
A, truth = sysmat.build(geometry, dtype="float64"), body.image(geometry)
scan = body.sinogram(geometry) + np.random.default_rng(0).normal(0, 0.5, A.sinogram_shape)

projection = pylops.aslinearoperator(A)
slopes = [pylops.FirstDerivative(A.image_shape, axis, kind="forward") for axis in (0, 1)]
options = {"epsRL1s": [2, 2], "niter_outer": 20, "niter_inner": 2, "iter_lim": 8}
image = pylops.optimization.sparsity.splitbregman(projection, scan.ravel(), slopes, **options)[0]

for name, values in (("fbp", solvers.fbp(A, scan, "hann").image), ("split Bregman", image)):
    error = np.linalg.norm(values.ravel() - truth.ravel()) / np.linalg.norm(truth)
    print(f"{name}: error {error:.3f}")
