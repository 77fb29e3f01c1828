"""The `separable` matrix, against its factors multiplied out, the analytic head, and `joseph`."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import solvers
import sysmat
from sysmat import phantoms
from truth import build, dense, draw_angles, error, full_turn, pixels, seeds


def cone(size, degrees, views, ratio=1.0, **changes):
    """Off-centre both ways. The volume's top is seen at a half-angle of so many degrees."""
    near, bins = size / 2 / np.tan(np.deg2rad(degrees)), int(1.25 * size / ratio)
    fields = {"bin_size": 2 * ratio, "center": (bins / 2 + 1.2, bins / 2 - 2.3)} | changes
    return sysmat.ConeBeam(
        size,
        full_turn(views) + 0.1,
        bins,
        source_to_axis=near,
        source_to_detector=2 * near,
        **fields,
    )


def draw_cone(seed):
    random = np.random.default_rng(seed)
    shape = (random.choice([1, 5, 64, 70]), *random.integers(1, 14, 2))
    bins, sizes = random.integers(1, [9, 24]), random.uniform(0.3, 2, 3)
    return sysmat.ConeBeam(
        shape,
        draw_angles(random)[:5],
        bins,
        pixel_size=sizes,
        bin_size=(random.choice([0.4, 2, 17]) * sizes[0], random.uniform(0.5, 5)),
        center=random.uniform(0, 1, 2) * bins,
        source_to_axis=random.uniform(25, 200),
        source_to_detector=300,
        z_offset=random.choice([0, -1.3, 0.5 * shape[0] * sizes[0] - 1]),
    )


def from_the_formulas(g, side):
    """The fan's weight, times the ray's obliquity, times a tent in z at the tile's depth."""
    (slices, *plane), (rows, bins) = g.image_shape, g.bins
    sizes, (height, width) = np.broadcast_to(g.pixel_size, 3), np.broadcast_to(g.bin_size, 2)
    near, far = g.source_to_axis, g.source_to_detector
    fan = sysmat.FanBeam(
        plane, g.angles, bins, pixel_size=sizes[1:], bin_size=width, center=g.center[1],
        source_to_axis=near, source_to_detector=far,
    )  # fmt: skip
    weights = dense(fan, "joseph", dtype="float64", symmetry=False).reshape(len(g.angles), bins, -1)
    tiles = np.ravel_multi_index(np.indices(plane).reshape(2, -1) // side, plane)
    centres = np.array([pixels(fan)[0][tiles == tile].mean(axis=0) for tile in tiles])
    depths = near + np.column_stack([-np.sin(g.angles), np.cos(g.angles)]) @ centres.T
    up, across = (np.arange(rows) - g.center[0]) * height, (np.arange(bins) - g.center[1]) * width
    z = (up[:, None, None] * depths / far - g.z_offset) / sizes[0] + (slices - 1) / 2
    tents = np.maximum(1 - np.abs(z[:, :, None] - np.arange(slices)[:, None]), 0)
    obliquity = np.hypot(1, up[:, None] / np.hypot(across, far))
    M = np.einsum("vbp,rvzp,rb->rvbzp", weights, tents, obliquity)
    return M.reshape(np.prod(g.sinogram_shape), -1)


@pytest.mark.parametrize(("dtype", "within"), [("float32", 1e-4), ("float64", 1e-11)])
@given(seed=seeds)
def test_it_is_the_product_of_its_factors(dtype, within, seed):
    g, random = draw_cone(seed), np.random.default_rng(seed)
    A = build(g, "separable", dtype=dtype, n_jobs=int(random.choice([1, 2, 12])))
    M = from_the_formulas(g, A._operator.chunks.model.side)
    x, y = random.random(M.shape[1]), random.random(M.shape[0])
    assert_allclose(A @ x, M @ x, atol=within * 10, rtol=within)
    assert_allclose(A.T @ y, M.T @ y, atol=within * 10, rtol=within)
    assert_allclose(A.tocsr().toarray(), M, atol=within)


@pytest.mark.parametrize("degrees", [3, 7, 10, 14, 20])
def test_it_projects_the_head_as_well_as_joseph(degrees):
    g = cone(64, degrees, 7)
    head = phantoms.head_for(g)
    volume, exact = head.image(g, 2), head.sinogram(g)
    ours, joseph = (error(build(g, m).forward(volume), exact) for m in ("separable", "joseph"))
    assert ours < 1.1 * joseph


@pytest.mark.parametrize("method", ["line", "separable"])
def test_a_volume_off_the_plane_is_a_part_of_a_taller_one(method):
    g = cone(24, 5, 9)
    part = dataclasses.replace(g, image_shape=(6, 24, 24), z_offset=7)
    volume = np.zeros((24, 24, 24))
    volume[16:22] = np.random.default_rng(0).random((6, 24, 24))
    A = sysmat.build(part, method)
    assert error(A.forward(volume[16:22]), build(g, method).forward(volume)) < 1e-5
    sysmat.io.save_geometry("g.toml", part)
    assert sysmat.io.load_geometry("g.toml") == sysmat.load(A.cache_entry).geometry == part


@pytest.mark.parametrize("ratio", [0.5, 1, 2.3])
def test_fdk_is_smooth_at_any_ratio_of_voxel_to_bin(ratio):
    g = cone(48, 10, 120, ratio)
    rod = phantoms.ellipse((18, 18, 1000), (2, 1, 0), value=0.02)
    volume = solvers.fbp(build(g, "separable"), rod.sinogram(g)).image
    inside = phantoms.ellipse((13, 13, 1000), (2, 1, 0)).image(g, 1) > 0
    assert_allclose(volume[inside], 0.02, rtol=0.03)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("bounds", [None, (0.1, np.linspace(0.5, 2, 12))])
def test_sart_is_the_textbooks(threads, bounds):
    g = dataclasses.replace(cone(12, 8, 5), image_shape=(67, 12, 12), pixel_size=(0.2, 1, 1))
    A, random = build(g, "separable", n_jobs=threads), np.random.default_rng(0)
    b = A.forward(random.random((2, *g.image_shape)))
    options = {
        "weights": random.uniform(0, 2, g.sinogram_shape),
        "bounds": bounds,
        "order": "sequential",
    }
    plain = sysmat.from_scipy(A.tocsr(), g.image_shape, g.sinogram_shape, cache=False)
    assert error(*(solvers.sart(M, b, 2, **options).image for M in (A, plain))) < 1e-4


@pytest.mark.parametrize("solver", ["sirt", "cgls", "mlem", "osem", "tv", "sart"])
def test_solvers_do_as_well_as_on_joseph(solver):
    g, solve = cone(24, 6, 25), getattr(solvers, solver)
    ball = phantoms.ball(8, (1, 2, -1))
    ours, joseph = (solve(build(g, m), ball.sinogram(g), 5).image for m in ("separable", "joseph"))
    assert error(ours, ball.image(g)) < 1.1 * error(joseph, ball.image(g))


@pytest.mark.parametrize(
    ("solver", "copies"), [("cgls", 5.5), ("sirt", 6.5), ("mlem", 6.5), ("sart", 6.5), ("tv", 10.5)]
)
def test_solvers_hold_few_copies_of_the_volume(solver, copies):
    g = dataclasses.replace(cone(64, 4, 3), image_shape=(256, 64, 64))
    A, solve = build(g, "separable", n_jobs=1), getattr(solvers, solver)
    b = A.forward(np.ones(g.image_shape))
    solve(build(cone(8, 4, 3), "separable"), np.ones((10, 3, 10)), 1)
    tracemalloc.start()
    solve(A, b, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < copies * 4 * A.shape[1]


def test_refusals_name_a_method_that_can():
    with pytest.raises(ValueError, match=r"single rows.*line"):
        solvers.art(build(cone(8, 4, 3), "separable"), np.ones((10, 3, 10)))
    with pytest.raises(ValueError, match=r"ConeBeam.*fourier"):
        build(sysmat.ParallelBeam(8, [0], 8), "separable")
    assert sysmat.estimate(cone(256, 7, 361), "auto") == sysmat.estimate(
        cone(256, 7, 361), "separable"
    )
