"""The peers, each set up as its own manual advises."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sysmat

Pair = Callable[[], np.ndarray]


class Astra:
    """ASTRA's CPU code, which runs on one thread, with its `line` kernel."""

    def __init__(self, geometry: Any) -> None:
        import astra

        self._astra, g = astra, geometry
        height, width = np.multiply(g.image_shape, g.pixel_size) / 2
        self._volume = astra.create_vol_geom(*g.image_shape, -width, width, -height, height)
        is_fan = isinstance(g, sysmat.FanBeam)
        distances = (g.source_to_axis, g.source_to_detector - g.source_to_axis) if is_fan else ()
        self._scan = astra.create_proj_geom(
            "fanflat" if is_fan else "parallel", g.bin_size, g.bins, g.angles.copy(), *distances
        )
        if shift := (g.bins - 1) / 2 - g.center:
            self._scan = astra.geom_postalignment(self._scan, shift)
        self._projector = astra.create_projector(
            "line_fanflat" if is_fan else "line", self._scan, self._volume
        )

    def pair(self, image: np.ndarray) -> Pair:
        operator = self._astra.OpTomo(self._projector)
        return lambda: operator.BP(operator.FP(image))

    def solver(self, name: str, sinogram: np.ndarray, steps: int, **options: Any) -> Pair:
        """Each call runs so many more steps, and gives the image."""
        astra = self._astra
        image = astra.data2d.create("-vol", self._volume, 0)
        settings = {
            "type": name,
            "ProjectorId": self._projector,
            "ReconstructionDataId": image,
            "option": options,
        }
        algorithm = astra.algorithm.create(
            settings | {"ProjectionDataId": astra.data2d.create("-sino", self._scan, sinogram)}
        )

        def run() -> np.ndarray:
            astra.algorithm.run(algorithm, steps)
            return astra.data2d.get(image)

        return run

    def export(self) -> Callable[[], Any]:
        """Build the matrix inside ASTRA, and return the function that hands it over to SciPy."""
        handle = self._astra.projector.matrix(self._projector)

        def hand_over() -> Any:
            matrix = self._astra.matrix.get(handle)
            self._astra.matrix.delete(handle)
            return matrix

        return hand_over


def scipy_pair(matrix: Any, image: np.ndarray) -> Pair:
    return lambda: matrix.T @ (matrix @ image.ravel())


def mkl_pair(matrix: Any, image: np.ndarray) -> Pair:
    """On all cores, with the transpose stored too."""
    for library in Path(sys.prefix).glob("lib/libmkl_rt.so*"):
        os.environ.setdefault("MKL_RT", str(library))
    from sparse_dot_mkl import dot_product_mkl

    transpose = matrix.T.tocsr()
    return lambda: dot_product_mkl(transpose, dot_product_mkl(matrix, image.ravel()))


def skimage_pair(geometry: Any, image: np.ndarray) -> Pair:
    from skimage.transform import iradon, radon

    degrees = np.rad2deg(geometry.angles)

    def run() -> np.ndarray:
        sinogram = radon(image, degrees, circle=False)
        return iradon(sinogram, degrees, len(image), None, circle=False) * (
            2 * len(degrees) / np.pi
        )

    return run


def rtk_pair(geometry: Any, volume: np.ndarray) -> Pair:
    """RTK's CPU Joseph pair, on all cores. RTK turns about its y, from a source on +z."""
    import itk
    from itk import RTK

    g, kind = geometry, itk.Image[itk.F, 3]
    scan = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(g.angles):
        scan.AddProjection(g.source_to_axis, g.source_to_detector, angle)

    def centred(array: np.ndarray, spacing: list[float]) -> Any:
        image = itk.image_from_array(np.ascontiguousarray(array))
        image.SetSpacing(spacing)
        image.SetOrigin(
            [-(n - 1) / 2 * size for n, size in zip(array.shape[::-1], spacing, strict=True)]
        )
        return image

    def apply(projector: Any, target: Any, source: Any) -> Any:
        step = projector[kind, kind].New()
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.SetGeometry(scan)
        step.Update()
        return step.GetOutput()

    source = centred(volume.transpose(1, 0, 2), [g.pixel_size] * 3)

    def run() -> np.ndarray:
        empty = centred(
            np.zeros((len(g.angles), *g.bins), np.float32), [g.bin_size, g.bin_size, 1.0]
        )
        projections = apply(RTK.JosephForwardProjectionImageFilter, empty, source)
        blank = centred(np.zeros_like(volume.transpose(1, 0, 2)), [g.pixel_size] * 3)
        return itk.array_from_image(
            apply(RTK.JosephBackProjectionImageFilter, blank, projections)
        ).transpose(1, 0, 2)

    RTK.JosephBackProjectionImageFilter[kind, kind].New()  # ITK loads lazily: not on the clock
    return run
