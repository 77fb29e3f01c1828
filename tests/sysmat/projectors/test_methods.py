"""One battery, for every method in the table on every geometry that it takes."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import solvers
import sysmat
from sysmat import phantoms
from sysmat._projectors import METHODS
from truth import (
    KINDS,
    TRACERS,
    build,
    clipped,
    dense,
    draw_plane,
    ellipse_chords,
    error,
    full_turn,
    half_turn,
    pixels,
    planes,
    rays,
    scan,
    seeds,
)

CASES = [
    (name, kind)
    for name, method in METHODS.items()
    for kind in KINDS
    if method.divergent or kind.startswith("parallel")
]
every_method = pytest.mark.parametrize("method", METHODS)
every_case = pytest.mark.parametrize(("method", "kind"), CASES)


@every_case
@pytest.mark.parametrize("pixel_size", [0.25, (0.2, 0.3)])
def test_projects_an_off_centre_ellipse(method, kind, pixel_size):
    g = scan(kind, (100, 90), full_turn(14) + 0.1, 50, pixel_size, 0.6, center=23.2)
    shape = ((7.0, 4.0), (2.0, -3.0), 0.5)
    sinogram, exact = (
        build(g, method).forward(phantoms.ellipse(*shape).image(g)),
        ellipse_chords(g, *shape),
    )
    assert error(sinogram, exact) < 0.04
    assert sinogram.sum() == pytest.approx(exact.sum(), rel=0.005)


@every_case
@settings(max_examples=12)
@given(seed=seeds)
def test_folding_and_the_transpose_change_nothing(method, kind, seed):
    g = draw_plane(seed, [kind])
    A, plain = build(g, method), dense(g, method, symmetry=False)
    assert_allclose(A.tocsr().toarray(), plain, atol=1e-5)
    random = np.random.default_rng(seed)
    x, y = random.random(g.image_shape), random.random(g.sinogram_shape)
    assert_allclose(A.forward(x).ravel(), plain @ x.ravel(), atol=1e-4, rtol=1e-5)
    assert_allclose(A.back(y).ravel(), plain.T @ y.ravel(), atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("method", ["line", *TRACERS])
@settings(max_examples=120)
@given(g=planes)
def test_tracers_match_brute_force_clipping(method, g):
    exact = clipped(g)
    assert_allclose(dense(g, method), exact, atol=1e-5)
    assert_allclose(dense(g, method, symmetry=False, dtype="float64"), exact, atol=1e-9)


@pytest.mark.parametrize("method", TRACERS)
@pytest.mark.parametrize("angle", [1e-5, 1e-3, np.pi / 4 + 1e-9, np.arctan(0.5), np.arctan(1 / 3)])
def test_tracers_on_slopes_that_meet_corners_or_barely_rise(method, angle):
    g = sysmat.ParallelBeam((12, 18), angle + full_turn(4), 41, bin_size=np.cos(angle) / 2)
    assert_allclose(dense(g, method, symmetry=False, dtype="float64"), clipped(g), atol=1e-8)


@pytest.mark.parametrize("kind", ["parallel", "flat", "arc"])
def test_strip_is_the_mean_of_lines_across_the_bin(kind):
    g = scan(kind, (6, 7), full_turn(5) + 0.3, 8, (1.0, 0.8), 1.4, distance=20)
    mean = np.mean([clipped(g, offset) for offset in (np.arange(1000) + 0.5) / 1000 - 0.5], axis=0)
    assert_allclose(dense(g, "strip"), mean, atol=1e-4 if kind == "parallel" else 3e-3)


def keys(x):
    x = np.abs(x)
    return np.select(
        [x < 1, x < 2], [1.5 * x**3 - 2.5 * x**2 + 1, -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2]
    )


def tent(x):
    return np.maximum(1 - np.abs(x), 0)


@pytest.mark.parametrize(("method", "shape"), [("pixel-linear", tent), ("pixel-cubic", keys)])
def test_pixel_driven_shares_each_centre_among_bins(method, shape):
    g = sysmat.ParallelBeam((5, 6), full_turn(7), 9, pixel_size=0.9, bin_size=0.7, center=3.6)
    landed = np.column_stack([np.cos(g.angles), np.sin(g.angles)]) @ pixels(g)[0].T / 0.7 + 3.6
    expected = shape(landed[:, None] - np.arange(9)[:, None]) * 0.9**2 / 0.7
    assert_allclose(dense(g, method), expected.reshape(63, 30), atol=1e-6)


@pytest.mark.parametrize(
    ("method", "shape"), [("rotation-bilinear", tent), ("rotation-bicubic", keys)]
)
def test_rotation_sums_the_interpolated_image(method, shape):
    g = sysmat.ParallelBeam(6, full_turn(7), 10)
    points, directions = rays(g)
    samples = points[:, None] + (np.arange(-10, 10) + 0.5)[:, None] * directions[:, None]
    expected = shape(samples[:, :, None] - pixels(g)[0]).prod(axis=-1).sum(axis=1)
    assert_allclose(dense(g, method), expected, atol=1e-6)


@every_method
def test_rays_on_edges_give_half_to_each_side(method):
    for angles in (full_turn(4), full_turn(4).astype(np.float32)):
        sinogram = build(sysmat.ParallelBeam(4, angles, 5), method, symmetry=False).forward(
            np.ones((4, 4))
        )
        assert_allclose(
            sinogram,
            [[2, 4.25, 4, 4.25, 2] if "cubic" in method else [2, 4, 4, 4, 2]] * 4,
            atol=1e-4,
        )


@every_case
def test_rays_that_miss_have_empty_rows(method, kind):
    matrix = dense(scan(kind, 8, [0, 1e-12, np.pi / 4, np.pi / 2], 32, distance=8), method).reshape(
        4, 32, -1
    )
    assert np.isfinite(matrix).all()
    assert not matrix[:, :6].any()
    assert not matrix[:, -6:].any()
    assert matrix[:, 13:19].any(axis=-1).all()


@every_method
def test_orientation(method):
    image = np.zeros((6, 8))
    image[1, 6] = 1
    sinogram = build(sysmat.ParallelBeam((6, 8), full_turn(4), 12), method).forward(image)
    assert sinogram.argmax(axis=1).tolist() == [8, 7, 3, 4]


@every_method
@pytest.mark.parametrize(("size", "bins"), [(8, 12), (8, 13), (9, 12), (9, 13)])
def test_odd_and_even_sizes_share_a_centre(method, size, bins):
    g = sysmat.ParallelBeam(size, half_turn(12), bins)
    A = build(g, method, symmetry=False)
    sinogram = A.forward(phantoms.disc(3).image(g))
    assert_allclose(sinogram, sinogram[:, ::-1], atol=1e-5)
    image = solvers.sirt(A, sinogram, 10).image
    assert np.abs(image.ravel() @ pixels(g)[0] / image.sum()).max() < 0.01


@every_method
@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("height", [0.5, 0.8])
def test_weights_are_lengths(method, unit, height):
    g = sysmat.ParallelBeam(
        8, [0], 16, pixel_size=(height * unit, 0.5 * unit), bin_size=0.25 * unit
    )
    inner = build(g, method).forward(np.ones((8, 8)))[0, 4:12] / unit
    assert_allclose(
        inner.mean() if method.startswith("pixel") else inner,
        8 * height,
        rtol=1e-5,
    )


@pytest.mark.parametrize(("method", "kind"), [case for case in CASES if case[1] in ("flat", "arc")])
def test_a_blob_in_a_wide_fan(method, kind):
    g = scan(kind, 64, full_turn(9), 170, bin_size=0.7, distance=1.3)
    shape = ((7.0, 7.0), (17.0, -12.0), 0.0)
    sinogram = build(g, method).forward(phantoms.ellipse(*shape).image(g))
    exact = np.mean(
        [ellipse_chords(g, *shape, offset) for offset in np.linspace(-0.45, 0.45, 10)], axis=0
    )
    assert_allclose(sinogram.sum(axis=1), exact.sum(axis=1), rtol=0.015)
    assert_allclose(*(s @ np.arange(170) / s.sum(axis=1) for s in (sinogram, exact)), atol=0.12)


@every_method
@pytest.mark.parametrize(("turn", "shift"), [(7, 0), (0, 0.3)])
@pytest.mark.parametrize("symmetry", [True, False])
def test_a_shifted_scan_moves_the_sinogram_as_predicted(method, turn, shift, symmetry):
    angles = half_turn(8) + np.pi / 16 + np.deg2rad(turn)
    g = sysmat.ParallelBeam(48, angles, 60, center=29.5 + shift)
    sinogram = build(g, method, symmetry=symmetry).forward(phantoms.disc(9, (10, 5)).image(g))
    expected = 29.5 + shift + 10 * np.cos(angles) + 5 * np.sin(angles)
    assert_allclose(sinogram @ np.arange(60) / sinogram.sum(axis=1), expected, atol=0.06)


def test_an_unfit_method_names_those_that_fit():
    with pytest.raises(ValueError, match=r"rotation-bilinear cannot.*parallel.*strip"):
        build(scan("flat", 8, [0], 8), "rotation-bilinear")
    with pytest.raises(ValueError, match=r"method must be one of line, siddon"):
        build(scan("flat", 8, [0], 8), "radon")
    with pytest.raises(ValueError, match="too wide an angle"):
        build(scan("flat", 8, [0.75], 1, bin_size=40), "distance-driven")
