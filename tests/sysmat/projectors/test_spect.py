import numpy as np
import pytest
from numpy.testing import assert_allclose

import solvers
import sysmat
from sysmat import phantoms
from truth import TRACERS, build, clipped, dense, error, full_turn, pixels, rays, scan

ATTENUATING = ["line", *TRACERS, "rotation-bilinear", "rotation-bicubic"]
COLLIMATOR = sysmat.Collimator(orbit_radius=40, fwhm=3, slope=0.1)


@pytest.mark.parametrize("method", ATTENUATING)
def test_a_uniform_disc_matches_the_closed_form(method):
    g = sysmat.ParallelBeam(100, full_turn(10) + 0.1, 60, pixel_size=2.0, bin_size=2.5)
    disc, mu = phantoms.disc(90).image(g), 0.015
    chords = 2 * np.sqrt(90**2 - ((np.arange(60) - 29.5) * 2.5) ** 2)
    sinogram = build(g, method, attenuation=mu * disc).forward(disc)
    assert_allclose(sinogram, np.tile((1 - np.exp(-mu * chords)) / mu, (10, 1)), rtol=0.01)


@pytest.mark.parametrize("method", ["line", *TRACERS])
@pytest.mark.parametrize("kind", ["parallel", "flat"])
def test_each_chord_is_dimmed_by_those_toward_the_camera(method, kind):
    g = scan(kind, (5, 6), full_turn(7) + 0.1, 8)
    mu = np.random.default_rng(0).uniform(0, 0.4, (5, 6))
    lengths, ahead = clipped(g), rays(g)[1] @ pixels(g)[0].T
    between = ((ahead[:, None] > ahead[..., None]) * (lengths * mu.ravel())[:, None]).sum(axis=-1)
    assert_allclose(
        dense(g, method, attenuation=mu),
        lengths * np.exp(-between - lengths * mu.ravel() / 2),
        atol=1e-6,
    )


@pytest.mark.parametrize("method", ATTENUATING)
def test_the_camera_is_above_at_angle_zero(method):
    A = build(sysmat.ParallelBeam(4, [0, np.pi], 4), method, attenuation=np.full((4, 4), 0.5))
    assert_allclose(A.column(0, 1).sum(axis=1), np.exp([-0.25, -1.75]), rtol=1e-5)


def test_a_ray_on_an_edge_is_the_mean_of_its_two_sides():
    A = build(sysmat.ParallelBeam((1, 2), [0], 1), attenuation=[[0.0, 2.0]])
    assert_allclose(A.row(0, 0), [[0.5, 0.5 / np.e]], rtol=1e-6)


@pytest.mark.parametrize("method", ["line", "rotation-bicubic"])
@pytest.mark.parametrize("collimator", [None, COLLIMATOR])
@pytest.mark.parametrize("center", [None, (0, 0), (0, 2), (1, 2)])
def test_only_the_symmetries_of_the_physics_are_folded(method, collimator, center):
    g = sysmat.ParallelBeam(12, full_turn(8), 15)
    mu = center and phantoms.disc(3, center, 0.2).image(g)
    options = {"attenuation": mu, "collimator": collimator}
    assert_allclose(
        dense(g, method, **options), dense(g, method, symmetry=False, **options), atol=1e-6
    )


@pytest.mark.parametrize("method", ["line", "joseph", "strip", "pixel-linear", "rotation-bilinear"])
@pytest.mark.parametrize("row", [8, 32, 56])
def test_the_blur_has_the_stated_width_and_keeps_the_total(method, row):
    g = sysmat.ParallelBeam(65, [0, np.pi], 65, pixel_size=0.5, bin_size=0.5)
    offsets, height = (np.arange(65) - 32) * 0.5, (32 - row) * 0.5
    profiles = build(g, method, collimator=COLLIMATOR).column(row, 32)
    assert_allclose(profiles.sum(axis=1), 0.5, rtol=1e-5)
    widths = 2.3548 * np.sqrt(profiles @ offsets**2 / 0.5)
    assert_allclose(widths, [3 + 0.1 * (40 - height), 3 + 0.1 * (40 + height)], rtol=0.01)


def test_blur_and_attenuation_multiply():
    g, mu = sysmat.ParallelBeam(16, full_turn(6), 70), np.full((16, 16), 0.05)
    sharp, blurred = (
        build(g, attenuation=mu, collimator=c).column(4, 9) for c in (None, COLLIMATOR)
    )
    assert_allclose(blurred.sum(axis=1), sharp.sum(axis=1), rtol=1e-5)
    assert blurred.max() < sharp.max() / 3


def test_blur_reaches_in_from_beyond_the_detector():
    wide, narrow = (
        dense(sysmat.ParallelBeam(16, [0.3], bins), collimator=COLLIMATOR) for bins in (40, 6)
    )
    assert_allclose(narrow, wide[17:23], atol=1e-7)


def test_an_opaque_map_leaves_no_zero_entries():
    matrix = build(sysmat.ParallelBeam(40, [0.2], 40), attenuation=np.full((40, 40), 9.0)).tocsr()
    assert matrix.data.min() > 0


@pytest.mark.parametrize("solver", ["sirt", "sart", "art", "cgls", "mlem", "osem", "tv", "fbp"])
def test_a_stack_of_maps_gives_each_slice_its_own_matrix(solver):
    g = sysmat.ParallelBeam(12, full_turn(8), 16)
    random = np.random.default_rng(1)
    maps, images = random.uniform(0, 0.2, (3, 12, 12)), random.random((3, 12, 12))
    A, alone = build(g, attenuation=maps), [build(g, attenuation=mu) for mu in maps]
    sinograms, count = A.forward(images), () if solver == "fbp" else (3,)
    assert_allclose(sinograms.ravel(), A.tocsr() @ images.ravel(), rtol=1e-5)
    assert_allclose(A.T @ sinograms.ravel(), A.tocsr().T @ sinograms.ravel(), rtol=1e-5)
    together = getattr(solvers, solver)(A, sinograms, *count).image
    for B, sinogram, image in zip(alone, sinograms, together, strict=True):
        assert error(image, getattr(solvers, solver)(B, sinogram, *count).image) < 1e-5
    with pytest.raises(ValueError, match=r"\(3, 12, 12\)"):
        A.forward(images[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attenuation": np.zeros((3, 4))}, r"attenuation has shape \(3, 4\).*\(4, 4\)"),
        ({"attenuation": -np.eye(4)}, r"attenuation is negative at index \[0, 0\]"),
        ({"attenuation": np.full((4, 4), np.nan)}, "attenuation is not finite"),
        (
            {"attenuation": np.zeros((4, 4)), "method": "strip"},
            "strip cannot.*siddon.*rotation-bicubic",
        ),
        (
            {"collimator": COLLIMATOR, "geometry": scan("flat", 4, [0], 4)},
            "collimator needs a parallel",
        ),
    ],
)
def test_bad_physics_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        build(**{"geometry": sysmat.ParallelBeam(4, [0], 4)} | options)
