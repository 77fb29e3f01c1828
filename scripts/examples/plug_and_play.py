"""Use one of scikit-image's denoisers as the prior, on a scan of 30 noisy views."""

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import solvers
import sysmat

geometry = sysmat.ParallelBeam(96, np.linspace(0, np.pi, 30, endpoint=False), 96)
head = sysmat.phantoms.shepp_logan(45, modified=True)
A, truth = sysmat.build(geometry), head.image(geometry)
scan = head.sinogram(geometry) + np.random.default_rng(0).normal(0, 0.3, A.sinogram_shape)


def denoise(image: np.ndarray, step: float) -> np.ndarray:
    return denoise_tv_chambolle(image, weight=2 * step)


results = {
    "fbp": solvers.fbp(A, scan, "hann"),
    "plug and play": solvers.fista(A, scan, 60, prox=denoise, x0="fbp", bounds=(0, None)),
}
for name, result in results.items():
    print(f"{name}: error {np.linalg.norm(result.image - truth) / np.linalg.norm(truth):.3f}")
