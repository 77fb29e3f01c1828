"""Rays that cross what the image leaves out, and the weights and sampling of FBP."""

import numpy as np
import pytest
from hypothesis import given, settings

import solvers
import sysmat
from imperfect import (
    CONE,
    PLAIN,
    beam,
    measure,
    noted,
    project,
    radii,
    reconstruct,
    rod,
    truth,
)
from sysmat import phantoms
from truth import error, full_turn, half_turn, seeds

TALL = phantoms.disc(26, value=0.02)
KINDS = ["parallel", "fan", "cone"]
each_solver = pytest.mark.parametrize("solver", [None, "fbp", "cgls"])


@each_solver
def test_half_acquisition(solver):
    g = sysmat.ParallelBeam(128, full_turn(360), 128, center=110.3)
    result = reconstruct(measure(rod(100), g), g, solver=solver)
    assert result.shape[0] >= 200
    assert result.center == pytest.approx(110.3, abs=0.2)
    assert error(result.image, truth(rod(100), result)) < 0.1


@each_solver
def test_a_sample_wider_than_the_detector(solver):
    result = reconstruct(measure(rod(100), PLAIN), PLAIN, solver=solver)
    rim = result.image[(radii(result.image) > 58) & (radii(result.image) < 63)]
    assert result.shape == (128, 128)
    assert rim.mean() == pytest.approx(0.01, rel=0.35)
    assert noted(result, "wider than the detector", "--no-extend")


@pytest.mark.parametrize("solver", [None, "fbp", "cgls", "sirt", "tv"])
def test_a_region_of_interest(solver):
    result = reconstruct(measure(rod(58), PLAIN), PLAIN, size=64, pixel_size=1, solver=solver)
    assert result.shape == (64, 64)
    assert result.image.mean() == pytest.approx(truth(rod(58), result).mean(), rel=0.02)


def test_the_grid_can_be_left_as_it_is():
    flags = {"size": 64, "pixel_size": 1, "solver": "cgls", "iterations": 5, "center": 63.5}
    sinogram = project(rod(58), PLAIN)
    result = reconstruct(sinogram, PLAIN, extend=False, **flags)
    assert (
        error(result.image, solvers.cgls(sysmat.build(result.geometry), sinogram, 5).image) < 1e-5
    )


@each_solver
def test_a_sample_taller_than_the_cone(solver):
    volume = reconstruct(measure(TALL, CONE), CONE, solver=solver).image
    means = volume[:, radii(volume) < 22].mean(axis=1)
    assert volume.shape == CONE.image_shape
    assert np.all((means > 0.015) & (means < 0.025))


@each_solver
def test_a_few_rows_of_a_cone(solver):
    result = reconstruct(measure(TALL, CONE), CONE, rows=slice(22, 26), solver=solver)
    assert (len(result.image), result.geometry.z_offset) == (4, 8)
    assert result.image[:, radii(result.image) < 22].mean(axis=1) == pytest.approx(0.02, rel=0.15)


def test_a_few_rows_show_what_is_at_their_height():
    body = phantoms.ball(3, (10, 0, 8), 0.05) + phantoms.ball(3, (-10, 0, -8), 0.05)
    image = reconstruct(body.sinogram(CONE), CONE, rows=slice(22, 26), center=31.5).image[1:3]
    assert image[:, 31:33, 41:43].mean() == pytest.approx(0.05, rel=0.15)
    assert abs(image[:, 31:33, 21:23].mean()) < 0.003


@pytest.mark.filterwarnings("ignore:the image explains")
def test_a_flat_sample_in_a_tilt_series():
    g = sysmat.ParallelBeam(96, np.deg2rad(np.arange(-60, 61, 2)), 96)
    body = phantoms.ellipse((400, 12), value=0.01) + phantoms.disc(4, (10, 0), 0.02)
    flags = {"size": (32, 96), "pixel_size": 1}
    results = [reconstruct(measure(body, g), g, extend=on, **flags) for on in (True, False)]
    thicknesses = [np.delete(result.image.sum(axis=0), range(50, 66)) for result in results]
    assert thicknesses[0] == pytest.approx(0.24, rel=0.15)
    assert thicknesses[1].max() > 0.4


@pytest.mark.parametrize("solver", [None, "fbp"])
def test_a_fan_with_an_offset_detector(solver):
    g = beam("fan", 128, full_turn(360), center=80, source_to_axis=400, source_to_detector=800)
    result = reconstruct(measure(rod(72), g), g, size=176, pixel_size=1, solver=solver)
    assert error(result.image, truth(rod(72), result)) < 0.1
    assert noted(result, "offset")


def test_fdk_draws_no_arcs():
    volume = reconstruct(project(TALL, CONE), CONE, solver="fbp").image
    assert volume[4:-4, radii(volume) < 22] == pytest.approx(0.02, rel=0.08)


@pytest.mark.parametrize("size", [50, 91, 128, 181, 256])
def test_fbp_draws_no_moire(size):
    image = reconstruct(phantoms.disc(50).sinogram(PLAIN), PLAIN, solver="fbp", size=size).image
    assert image[radii(image) < 0.33 * size] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=seeds)
def test_any_offset_detector(kind, seed):
    random = np.random.default_rng(seed)
    bins, share = int(random.integers(48, 90)), random.uniform(0.7, 0.88)
    center = bins * random.choice([share, 1 - share])
    g, body = beam(kind, bins, full_turn(241), 8, center=center), rod(0.88 * share * bins)
    result = reconstruct(measure(body, g, 10 ** random.uniform(4.3, 6), seed), g, center=center)
    image = result.image[4] if kind == "cone" else result.image
    assert error(image, truth(body, result)) < 0.1


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=seeds)
def test_any_wide_sample_or_small_image(kind, seed):
    random = np.random.default_rng(seed)
    bins, solver = int(random.integers(48, 90)), random.choice([None, "fbp", "cgls"])
    g, body = beam(kind, bins, full_turn(120), 8), rod(bins * random.uniform(0.4, 0.85))
    data, size = (
        measure(body, g, 10 ** random.uniform(4.3, 6), seed),
        int(random.integers(24, bins)),
    )
    result = reconstruct(data, g, solver=solver, size=(8, size, size)[-data.ndim :], pixel_size=1)
    distances = radii(result.image)
    rim = (distances > 0.3 * size) & (distances < 0.38 * size)
    assert result.image[..., rim].mean() == pytest.approx(truth(body, result)[rim].mean(), rel=0.2)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=seeds)
def test_fbp_is_even_at_any_ratio_of_pixel_to_bin(kind, seed):
    random = np.random.default_rng(seed)
    bins, ratio = int(random.integers(48, 80)), 2 ** random.uniform(-1.2, 1.2)
    g = beam(kind, bins, half_turn(150) if kind == "parallel" else full_turn(201), 8)
    data = measure(phantoms.disc(0.42 * bins, value=0.02), g, 1e8, seed)
    image = reconstruct(data, g, solver="fbp", pixel_size=ratio).image
    image = image[len(image) // 2] if kind == "cone" else image
    assert image[radii(image) * ratio < 0.3 * bins] == pytest.approx(0.02, rel=0.05)
