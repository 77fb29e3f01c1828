import numpy as np
import pytest

import solvers
import sysmat
from solvers._filtering import FILTERS
from sysmat import phantoms
from sysmat._projectors import METHODS
from truth import KINDS, build, error, full_turn, half_turn, scan

RANDOM = np.random.default_rng(0)


def interior(g, method="line", unit=1.0, **options):
    """The values well inside an off-centre unit disc."""
    centre = (9 * unit, -6 * unit)
    image = solvers.fbp(
        build(g, method), phantoms.disc(16 * unit, centre).sinogram(g), **options
    ).image
    return image[phantoms.disc(12 * unit, centre).image(g, 1) > 0]


@pytest.mark.parametrize("kind", ["parallel", "parallel-vectors"])
@pytest.mark.parametrize(
    "angles",
    [
        half_turn(90),
        full_turn(91),
        np.linspace(0, np.pi, 61),
        np.linspace(0, 2 * np.pi, 121),
        RANDOM.permutation(half_turn(90)),
        RANDOM.uniform(0, np.pi, 90),
        full_turn(120)[:90],
        np.repeat(half_turn(40), 3)[1:],
        np.r_[half_turn(200)[:100], half_turn(30)[15:]],
    ],
)
def test_every_line_counts_once(kind, angles):
    g = scan(kind, 64, angles, 92)
    assert interior(g).mean() == pytest.approx(1, abs=0.01)
    bar = phantoms.ellipse((24, 8), angle=0.4)  # unlike a disc, it tells one view from another
    assert error(solvers.fbp(build(g, "strip"), bar.sinogram(g)).image, bar.image(g)) < 0.3


@pytest.mark.parametrize("kind", ["flat", "arc", "fan-vectors"])
@pytest.mark.parametrize(
    "angles",
    [
        full_turn(180),
        np.linspace(0, 2 * np.pi, 181),
        RANDOM.uniform(0, 2 * np.pi, 400),
        full_turn(180)[:128] + 2,
        -full_turn(180)[:160],
    ],
    ids=["full", "repeat", "uneven", "short", "backward"],
)
def test_a_wide_fan_is_flat_inside(kind, angles):
    values = interior(scan(kind, 64, angles, 110, bin_size=0.7, center=53.2, distance=1.5), "strip")
    assert values.mean() == pytest.approx(1, abs=0.01)
    assert values.std() < 0.015


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pixel_size", [0.01, (0.025, 0.015)])
def test_any_method_and_pixel_size(method, pixel_size):
    for kind in KINDS[: 3 if METHODS[method].divergent else 1]:
        g = scan(kind, 64, full_turn(90), 80, pixel_size, 0.009)
        assert interior(g, method, unit=0.01).mean() == pytest.approx(1, abs=0.01)


def test_filters_go_from_sharp_to_smooth():
    g = sysmat.ParallelBeam(64, half_turn(90), 92)
    noise = RANDOM.normal(size=(90, 92))
    spreads = [solvers.fbp(build(g), noise, name).image.std() for name in FILTERS]
    assert spreads == sorted(spreads, reverse=True)
    assert [interior(g, filter=name).mean() for name in FILTERS] == pytest.approx([1] * 5, abs=0.01)


def test_against_astra(astra):
    beam, volume = (
        astra.create_proj_geom("parallel", 1.0, 92, half_turn(90)),
        astra.create_vol_geom(64, 64),
    )
    g = sysmat.from_astra(beam, volume)
    sinogram = phantoms.shepp_logan(32).sinogram(g)
    expected = astra.OpTomo(astra.create_projector("linear", beam, volume)).reconstruct(
        "FBP", sinogram
    )
    assert error(solvers.fbp(build(g, "joseph"), sinogram).image, expected) < 0.01


def test_a_far_offset_detector_gets_a_warning():
    g = sysmat.ParallelBeam(32, full_turn(20), 32, center=4)
    with pytest.warns(UserWarning, match="far from the detector's middle"):
        solvers.fbp(build(g), np.ones((20, 32)))
