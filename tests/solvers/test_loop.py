"""What all iterative solvers share, and their hard cases."""

import dataclasses
import gc
import itertools
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solvers
import sysmat
from sysmat import phantoms
from sysmat._engine.rows.products import Products
from sysmat._projectors import METHODS
from truth import build, clipped, error, full_turn, half_turn

ITERATIVE = [
    solvers.sirt,
    solvers.sart,
    solvers.art,
    solvers.cgls,
    solvers.mlem,
    solvers.osem,
    solvers.tv,
]
every_solver = pytest.mark.parametrize("solve", ITERATIVE)
G = sysmat.ParallelBeam(24, half_turn(20), 34)
HEAD = phantoms.shepp_logan(12).sinogram(G)


@pytest.fixture(scope="module")
def A():
    return build(G)


@every_solver
def test_the_result(A, solve):
    sinogram, seen = HEAD.astype(np.float32), []
    result = solve(A, sinogram, 3, callback=seen.append)
    assert_array_equal(sinogram, HEAD.astype(np.float32))
    assert (result.iterations, result.stop_reason, result.image.dtype) == (
        3,
        "iterations",
        np.float32,
    )
    assert [step.iteration for step in result.history] == [1, 2, 3]
    assert result.costs.iteration_seconds == tuple(step.seconds for step in result.history)
    assert_array_equal(seen[-1], result.image)
    assert_allclose(
        [step.residual for step in result.history],
        [error(A.forward(x), HEAD) for x in seen],
        rtol=1e-4,
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.iterations = 4


@every_solver
@pytest.mark.parametrize("stop", [None, solvers.ImageChange(0.05), solvers.ResidualChange(0.05)])
def test_each_slice_is_solved_as_if_alone(A, solve, stop):
    stack = np.array([HEAD, 0 * HEAD, 100 * phantoms.disc(3, (5, 0)).sinogram(G)])
    for image, sinogram in zip(solve(A, stack, 8, stop=stop).image, stack, strict=True):
        alone = solve(A, sinogram, 8, stop=stop).image
        assert_allclose(image, alone, atol=2e-3 * np.abs(alone).max())


@every_solver
@pytest.mark.parametrize("junk", [1e9, np.nan])
def test_a_ray_of_weight_zero_may_hold_anything(A, solve, junk):
    weights, dirty = np.arange(34) != 15, HEAD.copy()
    dirty[:, 15] = junk
    assert_array_equal(
        solve(A, dirty, 3, weights=weights).image, solve(A, HEAD, 3, weights=weights).image
    )
    assert error(A.forward(solve(A, dirty, weights=weights).image), HEAD) < 0.15


@every_solver
def test_the_unit_of_length_and_the_scale_of_the_data_do_not_matter(A, solve):
    tiny = build(dataclasses.replace(G, pixel_size=1e-6, bin_size=1e-6))
    assert error(solve(tiny, HEAD * 1e-9, 4).image * 1e3, solve(A, HEAD, 4).image) < 1e-3


@every_solver
def test_bad_arguments(A, solve):
    holed = HEAD.copy()
    holed[3, 7] = np.nan
    with pytest.raises(ValueError, match=r"sinogram is not finite at index \[3, 7\]"):
        solve(A, holed)
    with pytest.raises(ValueError, match=r"\(34, 20\).*\(20, 34\)"):
        solve(A, HEAD.T)
    for name, value in [
        ("iterations", 2.5),
        ("iterations", -1),
        ("x0", np.ones(5)),
        ("weights", -1),
        ("weights", 0),
        ("stop", 0.1),
        ("callback", 3),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            solve(A, HEAD, **{name: value})


@pytest.mark.parametrize(
    ("solve", "name", "value"),
    [
        (solvers.sirt, "relaxation", 2),
        (solvers.sirt, "bounds", (1, 0)),
        (solvers.sirt, "bounds", (np.nan, 1)),
        (solvers.art, "order", "best"),
        (solvers.sart, "order", [0, 1]),
        (solvers.osem, "subsets", 21),
        (solvers.mlem, "x0", -1),
        (solvers.mlem, "background", -1),
        (solvers.tv, "weight", -1),
        (solvers.fbp, "filter", "ramp2"),
    ],
)
def test_bad_arguments_of_some(A, solve, name, value):
    with pytest.raises(ValueError, match=name):
        solve(A, HEAD, **{name: value})


@pytest.mark.parametrize(
    "solve", [solvers.sirt, solvers.sart, solvers.art, solvers.mlem, solvers.osem]
)
def test_a_start_image_goes_on_where_it_left_off(A, solve):
    start = solve(A, HEAD, 2).image
    kept = start.copy()
    assert error(solve(A, HEAD, 2, x0=start).image, solve(A, HEAD, 4).image) < 1e-5
    assert_array_equal(start, kept)


@pytest.mark.parametrize("solve", [solve for solve in ITERATIVE if solve is not solvers.cgls])
def test_bounds_hold(A, solve):
    image = solve(A, HEAD, 50, bounds=(0.1, np.full((24, 24), 0.9))).image
    assert (image.min(), image.max()) == (np.float32(0.1), np.float32(0.9))


@every_solver
def test_set_up_is_kept_but_does_not_keep_the_matrix_alive(solve, monkeypatch):
    A, calls, back = build(G), [], Products.back
    solve(A, HEAD, 1)
    monkeypatch.setattr(Products, "back", lambda *arguments: calls.append(1) or back(*arguments))
    solve(A, HEAD, 0)
    assert len(calls) == (solve is solvers.cgls)  # its first gradient
    gc.disable()
    try:
        alive = weakref.ref(A)
        del A
        assert alive() is None
    finally:
        gc.enable()


def test_an_interruption_carries_the_last_iterate(A, monkeypatch):
    calls, forward = [], Products.forward
    expected = solvers.sirt(A, HEAD, 2).image

    def forward_or_interrupt(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return forward(*arguments)

    monkeypatch.setattr(Products, "forward", forward_or_interrupt)
    with pytest.raises(solvers.Interrupted) as caught:
        solvers.sirt(A, HEAD)
    assert_array_equal(caught.value.result.image, expected)


@pytest.mark.parametrize("subsets", [1, 3, 12])
@pytest.mark.parametrize("method", METHODS)
def test_osem_on_a_small_disc(method, subsets):
    g = sysmat.ParallelBeam(24, half_turn(12), 24)
    counts = np.random.default_rng(0).poisson(50 * phantoms.disc(3, (2, 1)).sinogram(g))
    image = solvers.osem(build(g, method), counts, 30, subsets=subsets).image
    assert 0 <= image.min() <= image.max() < 250
    assert image.sum() == pytest.approx(50 * np.pi * 9, rel=0.15)


def test_a_pixel_that_a_subset_does_not_see_keeps_its_value():
    A = build(sysmat.ParallelBeam(6, [0, np.pi / 2], 2))
    image = solvers.osem(A, np.full((2, 2), 12.0), 1, subsets=2, x0=np.ones((6, 6))).image
    assert (image[0, 0], image[0, 2]) == (1, 2)


def test_mlem_keeps_the_counts():
    g = sysmat.ParallelBeam(12, full_turn(13), 24)
    A, counts = build(g), np.random.default_rng(0).poisson(5, (13, 24))
    totals = []
    solvers.mlem(A, counts, 4, callback=lambda x: totals.append(A.forward(x).sum()))
    assert_allclose(totals, counts.ravel()[clipped(g).any(axis=1)].sum(), rtol=1e-5)


def test_mlem_on_negative_and_on_no_counts(A):
    with pytest.warns(UserWarning, match="clipped 1 negative"):
        image = solvers.mlem(A, HEAD - (np.arange(HEAD.size) == 0).reshape(HEAD.shape), 3).image
    assert_array_equal(image, solvers.mlem(A, HEAD, 3).image)
    assert not solvers.mlem(build(sysmat.ParallelBeam(8, [0], 2)), np.zeros((1, 2))).image.any()


def test_cgls_stops_by_itself(A):
    assert solvers.cgls(A, 0 * HEAD).stop_reason == "converged"
    g = sysmat.ParallelBeam(6, half_turn(3), 8)  # singular, with inconsistent data
    b = np.random.default_rng(0).random((3, 8))
    result = solvers.cgls(build(g), b, 5000)
    assert result.stop_reason == "converged"
    assert error(result.image.ravel(), np.linalg.pinv(clipped(g), 1e-9) @ b.ravel()) < 1e-3


@pytest.mark.parametrize("solve", [solvers.sirt, solvers.sart, solvers.art])
def test_a_ray_that_clips_a_corner_makes_no_hot_pixel(solve):
    g = sysmat.ParallelBeam(8, half_turn(4), 9, bin_size=(4 * 2**0.5 - 1e-9) / 4)
    A = build(g)
    assert 0 < A.row(1, 0).sum() < 1e-8
    noisy = A.forward(np.ones((8, 8))) + np.random.default_rng(0).normal(0, 0.1, (4, 9))
    assert np.abs(solve(A, noisy, 20).image).max() < 2


def first(flags):
    return 1 + int(np.argmax(flags))


def test_each_rule_stops_where_its_formula_says(A):
    images = [np.zeros((24, 24))]
    solvers.sirt(A, HEAD, 60, callback=images.append)
    residuals = HEAD - A.forward(np.array(images[1:]))
    changes = [error(old, new) for old, new in itertools.pairwise(images)]
    for rule, reason, expected in [
        (
            solvers.ResidualChange(0.01),
            "residual_change",
            1 + first(np.abs(np.diff(np.abs(residuals).mean((1, 2)))) < 0.01),
        ),
        (solvers.ImageChange(0.01), "image_change", first(np.array(changes) <= 0.01)),
        (
            solvers.Discrepancy(1.5, factor=1),
            "discrepancy",
            first(np.sqrt((residuals**2).mean((1, 2))) <= 1.5),
        ),
    ]:
        result = solvers.sirt(A, HEAD, 60, stop=[solvers.ImageChange(1e-9), rule])
        assert (result.stop_reason, result.iterations) == (reason, expected)
        assert expected > 3


@pytest.mark.parametrize(("solve", "most"), [(solvers.cgls, 60), (solvers.sirt, 1500)])
def test_the_periodogram_stops_near_the_best_image(solve, most):
    g = sysmat.ParallelBeam(64, half_turn(60), 90)
    A, head = build(g), phantoms.shepp_logan(32, True).image(g)
    noisy, errors = A.forward(head) + np.random.default_rng(0).normal(0, 0.5, (60, 90)), []
    solve(A, noisy, most, callback=lambda x: errors.append(error(x, head)))
    result = solve(A, noisy, most, stop=solvers.Periodogram())
    assert result.stop_reason == "periodogram"
    assert error(result.image, head) < 1.25 * min(errors) < errors[-1]


@pytest.mark.parametrize("solve", [solvers.cgls, solvers.sirt, solvers.art, solvers.mlem])
def test_masked_rays_have_weight_zero(solve):
    g = sysmat.ParallelBeam(16, np.linspace(0, 3, 20), 24)
    A, sinogram = build(g), sysmat.phantoms.disc(6).sinogram(g)
    mask = np.random.default_rng(0).random(sinogram.shape) < 0.2
    masked = np.ma.array(np.where(mask, 1e6, sinogram), mask=mask)
    expected = solve(A, sinogram, 3, weights=~mask).image
    assert np.array_equal(solve(A, masked, 3).image, expected)
    flags = {"solver": solve.__name__, "iterations": 3, "size": 16, "pixel_size": 1, "center": 11.5}
    result = solvers.reconstruct(masked.T, angles=g.angles, values="integrals", **flags)
    assert result.image == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="masked"):
        solvers.fbp(A, masked)
