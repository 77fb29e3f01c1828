import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysmat
from sysmat import phantoms
from truth import KINDS, clipped, ellipse_chords, full_turn, scan

GOOD = {"image_shape": (8, 8), "angles": [0.0, 1.0], "bins": 8}
FAN = GOOD | {"source_to_axis": 20, "source_to_detector": 40}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("angles", value) for value in ([np.nan], None, [], [None], [[0, 1]], "0:180", [1j])),
        *(("image_shape", value) for value in ((0, 8), (8, 8, 8), (8.5, 8), None)),
        *(("bins", value) for value in (0, 2.5, True)),
        *(("pixel_size", value) for value in (0, -1, (1, np.inf), "1")),
        ("bin_size", 0),
        ("center", np.nan),
    ],
)
def test_an_error_names_the_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        sysmat.ParallelBeam(**GOOD | {name: value})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_to_axis": 5}, "source inside the image"),
        ({"source_to_detector": 25}, "detector inside the image"),
        ({"detector": "curved"}, "flat, arc"),
        ({"detector": "arc", "bin_size": 20}, "90°"),
    ],
)
def test_impossible_fans_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sysmat.FanBeam(**FAN | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": [[0, -1]]}, "view 0 has its source inside"),
        ({"detectors": [[0, -30]]}, "behind"),
        ({"bin_steps": [[0, 1]]}, "along its detector"),
        ({"bin_steps": [[1, 0]] * 2}, r"bin_steps must have shape \(1, 2\)"),
        ({"directions": [[0, 1]]}, "either sources or directions"),
    ],
)
def test_impossible_vectors_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sysmat.VectorGeometry(
            8,
            bins=8,
            **{"sources": [[0, -20]], "detectors": [[0, 9]], "bin_steps": [[1, 0]]} | change,
        )


def test_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="look like degrees"):
        sysmat.ParallelBeam(8, np.arange(180), 8)


def test_a_geometry_cannot_change():
    angles = np.array([0.0, 1.0])
    g = sysmat.FanBeam(**FAN | {"angles": angles})
    angles[0] = 5
    for twin in (g, pickle.loads(pickle.dumps(g)), copy.deepcopy(g)):
        assert twin == sysmat.FanBeam(**FAN)
        assert hash(twin) == hash(g)
        with pytest.raises(dataclasses.FrozenInstanceError):
            twin.bins = 3
        with pytest.raises(ValueError, match="read-only"):
            twin.angles[0] = 1
    assert dataclasses.replace(g, center=2) != g


@pytest.mark.parametrize("kind", KINDS)
def test_phantom_projections_are_exact(kind):
    g = scan(kind, 6, full_turn(8), 13, bin_size=0.75)
    shape = ((2.0, 1.0), (0.5, -1.0), 0.4)
    assert_allclose(
        phantoms.ellipse(*shape, value=3).sinogram(g), 3 * ellipse_chords(g, *shape), atol=1e-6
    )
    assert_allclose(phantoms.square(6).sinogram(g).ravel(), clipped(g).sum(axis=1), atol=1e-9)


@pytest.mark.parametrize(
    ("modified", "skull", "brain", "ventricle"), [(False, 2, 1.02, 1), (True, 1, 0.2, 0)]
)
def test_shepp_logan_values(modified, skull, brain, ventricle):
    image = phantoms.shepp_logan(100, modified).image(sysmat.ParallelBeam(200, [0], 1))
    assert_allclose(
        [image[10, 100], image[140, 100], image[100, 122], image[0, 0]],
        [skull, brain, ventricle, 0],
        atol=1e-12,
    )
    assert image[65, 100] > brain  # the large tumour is in the upper half


def test_poisson_noise_has_the_variance_of_its_count():
    noisy = phantoms.poisson_noise(np.full(100_000, 2.0), 1e4, seed=1)
    assert noisy.mean() == pytest.approx(2, abs=1e-3)
    assert noisy.var() == pytest.approx(np.exp(2) / 1e4, rel=0.02)
    assert np.isfinite(phantoms.poisson_noise([50.0], 10, seed=1)).all()
