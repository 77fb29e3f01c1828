"""The centre, the tilt of the axis and the sense of rotation, from the data."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings

import sysmat
from imperfect import PLAIN, beam, measure, noted, reconstruct, rod, truth
from sysmat import phantoms
from truth import error, full_turn, half_turn, seeds


def leaning(body, g, degrees, rows, center):
    """The scan of a tall body on a detector that is turned in its own plane."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    centers = center + (np.arange(rows) - (rows - 1) / 2) * sin / cos
    return np.array(
        [body.sinogram(dataclasses.replace(g, center=c, bin_size=cos)) for c in centers]
    )


@pytest.mark.parametrize("kind", ["fan", "cone"])
def test_the_centre_of_a_short_scan(kind):
    angles = np.deg2rad(np.arange(220))
    g = beam(kind, 128, angles, 8, center=66.2, source_to_axis=250, source_to_detector=500)
    assert reconstruct(measure(rod(50), g), g).center == pytest.approx(66.2, abs=0.3)


@pytest.mark.parametrize("rows", [slice(None), slice(0, 2), slice(60, 61), slice(120, 128)])
def test_a_leaning_axis(rows):
    degrees = np.rad2deg(np.arctan(5 / 127))
    data = phantoms.poisson_noise(leaning(rod(50), PLAIN, degrees, 128, 63.5), 20_000, 0)
    result = reconstruct(data, PLAIN, rows=rows)
    assert result.tilt == pytest.approx(degrees, abs=0.1)
    assert noted(result, f"{result.tilt:g}°")
    for image in result.image.reshape(-1, 128, 128):
        assert error(image, truth(rod(50), result)) < 0.12


def test_a_stated_tilt_turns_the_projections_rather_than_shearing_them():
    cos, sin = np.cos(np.deg2rad(4)), np.sin(np.deg2rad(4))
    rows, bins = np.indices((48, 64)) - np.array([23.5, 31.5])[:, None, None]
    across, up = cos * bins - sin * rows, sin * bins + cos * rows

    def ball(across, up):
        middles = 22 * np.cos(half_turn(60))[:, None, None]
        return 0.02 * np.sqrt((25 - (across - middles) ** 2 - (up - 6) ** 2).clip(0)).swapaxes(0, 1)

    scan = sysmat.io.read(ball(across, up), angles=half_turn(60), layout="rows,views,bins", tilt=4)
    assert (
        error(scan.correct().sinogram, ball(bins, rows))
        < 0.1
        < error(ball(across, up), ball(bins, rows))
    )


@pytest.mark.parametrize("kind", ["fan", "cone"])
def test_a_scan_that_turned_the_other_way_is_named_and_left_alone(kind):
    g = beam(kind, 96, -full_turn(180), 8, source_to_axis=150, source_to_detector=300)
    data = measure(rod(40), g)
    result = reconstruct(data, g, angles="0:360")
    assert noted(result, "turned clockwise", "--reverse")
    assert result.geometry.angles == pytest.approx(full_turn(180))
    cured = reconstruct(data, g, angles="0:360", reverse=True)
    assert not noted(cured, "clockwise")
    assert error(cured.image, truth(rod(40), cured)) < 0.1 * len(data) ** (0.5 * (kind == "cone"))


def test_rows_of_air_do_not_decide_the_centre():
    g = dataclasses.replace(PLAIN, center=60.7)
    stack = np.zeros((64, 180, 128))
    stack[5:8] = rod(50).sinogram(g)
    for rows in (slice(None), slice(6, 7), slice(30, 34)):
        result = reconstruct(phantoms.poisson_noise(stack, 20_000, 0), g, rows=rows)
        assert (result.center, result.tilt) == (pytest.approx(60.7, abs=0.2), 0)


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
@settings(max_examples=8)
@given(seed=seeds)
def test_any_centre_is_found_and_nothing_else_is(kind, seed):
    random = np.random.default_rng(seed)
    bins, arc = int(random.integers(64, 128)), random.choice([215, 260, 360])
    angles = random.uniform(0, 6) + random.choice([-1, 1]) * np.deg2rad(np.arange(0, arc, 1.5))
    center = (bins - 1) / 2 + random.choice([-1, 1]) * random.uniform(1, 0.06 * bins)
    g = beam(kind, bins, angles, 12, center=center)
    result = reconstruct(measure(rod(0.4 * bins), g, 10 ** random.uniform(3.7, 6), seed), g)
    assert (result.center, result.tilt) == (pytest.approx(center, abs=0.3), 0)
    assert not noted(result, "clockwise")


@settings(max_examples=8)
@given(seed=seeds)
def test_any_tilt_is_found(seed):
    random = np.random.default_rng(seed)
    bins, rows = (int(count) for count in random.integers(48, 100, 2))
    degrees, center = (
        random.choice([-1, 1]) * random.uniform(1, 4),
        bins * random.uniform(0.47, 0.53),
    )
    g = beam("parallel", bins, random.choice([1, 2]) * half_turn(120))
    data = leaning(rod(0.36 * bins), g, degrees, rows, center)
    result = reconstruct(
        phantoms.poisson_noise(data, 10 ** random.uniform(4.3, 6), seed), g, rows=3
    )
    assert result.tilt == pytest.approx(degrees, abs=0.3)
    assert result.center == pytest.approx(center, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_an_upright_cone_shows_no_tilt(seed):
    angles = np.deg2rad(np.arange(0, [360, 230, 360][seed], 3))
    g = beam("cone", 64, angles, 64, center=33.1, source_to_axis=110, source_to_detector=220)
    random = np.random.default_rng(seed)
    body = phantoms.shepp_logan_3d(24, True) * 0.05
    for place in random.uniform(-16, 16, (5, 3)):
        body += phantoms.ball(3, place, 0.05)
    result = reconstruct(phantoms.poisson_noise(body.sinogram(g), 1e5, seed), g)
    assert (result.center, result.tilt) == (pytest.approx(33.1, abs=0.3), 0)
