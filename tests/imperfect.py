"""Simulated scans with the faults of real ones. Lengths are in bins at the axis."""

import numpy as np

import solvers
import sysmat
from sysmat import phantoms
from truth import full_turn, half_turn

PLAIN = sysmat.ParallelBeam(128, half_turn(180), 128)
CONE = sysmat.ConeBeam(
    (32, 64, 64), full_turn(96), (32, 64), source_to_axis=128, source_to_detector=256, bin_size=2
)
CONE_FLAGS = {"source_to_axis": 128, "source_to_detector": 256, "bin_size": 2, "angles": "0:360"}


def rod(radius):
    """A disc of 0.01, with two pins of 0.02."""
    pins = [(0.3, 0.2, 0.09), (-0.2, -0.35, 0.06)]
    return sum(
        (phantoms.disc(r * radius, (x * radius, y * radius), 0.01) for x, y, r in pins),
        phantoms.disc(radius, value=0.01),
    )


def beam(kind, bins, angles, rows=24, **fields):
    """With a pixel of size 1 for each bin."""
    if kind == "parallel":
        return sysmat.ParallelBeam(bins, angles, bins, **fields)
    fields = {"source_to_axis": 4 * bins, "source_to_detector": 8 * bins, "bin_size": 2} | fields
    if kind == "fan":
        return sysmat.FanBeam(bins, angles, bins, **fields)
    if "center" in fields:
        fields["center"] = ((rows - 1) / 2, fields["center"])
    return sysmat.ConeBeam((rows, bins, bins), angles, (rows, bins), **fields)


def project(body, g):
    """Through a cone, the body is taller than the beam."""
    if not isinstance(g, sysmat.ConeBeam):
        return body.sinogram(g)
    near, far = g.source_to_axis, g.source_to_detector
    fields = {"source_to_axis": near, "source_to_detector": far, "bin_size": g.bin_size}
    fan = sysmat.FanBeam(g.image_shape[1:], g.angles, g.bins[1], center=g.center[1], **fields)
    up, across = (np.indices(g.bins).T - g.center).T * g.bin_size
    return body.sinogram(fan) * np.sqrt(1 + up**2 / (far**2 + across**2))[:, None]


def measure(body, g, photons=20_000, seed=0):
    return phantoms.poisson_noise(project(body, g), photons, seed)


def reconstruct(data, g, **flags):
    """Knowing all of the scan but its centre and its image."""
    names = ("angles", "bin_size", "source_to_axis", "source_to_detector")
    known = {name: getattr(g, name) for name in names if hasattr(g, name)}
    known["layout"] = ("rows", "views", "bins")[-np.ndim(data) :]
    if "flat" not in flags:
        known["values"] = "integrals"
    return solvers.reconstruct(data, **{"no_cache": True} | known | flags)


def truth(body, result):
    """One slice, on the result's grid."""
    size = np.ravel(result.geometry.pixel_size)[-1]
    return body.image(sysmat.ParallelBeam(result.shape[-2:], [0], 1, pixel_size=size))


def radii(image):
    return np.hypot(*(np.indices(image.shape[-2:]) - (image.shape[-1] - 1) / 2))


def noted(result, *words):
    return any(all(word in note for word in words) for note in result.notes)
