import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

import solvers
import sysmat
from sysmat import phantoms
from sysmat._runtime.files import disk_bytes
from sysmat._runtime.memory import control_group_room
from truth import build, error, full_turn, half_turn, scan

G = scan("flat", 48, full_turn(36) + 0.01, 64, center=30.3)
BUDGET = 400_000
CONE = sysmat.ConeBeam(
    48, full_turn(48), (48, 56), bin_size=2, source_to_axis=150, source_to_detector=300
)


@pytest.fixture(params=["trace", "disk"])
def tight(request):
    if request.param == "trace":
        A = build(G, "pixel-cubic", max_memory=BUDGET)
    else:
        A = sysmat.load(sysmat.build(G, "pixel-cubic").cache_entry, max_memory=BUDGET)
    assert A.mode == request.param
    return A


def test_it_keeps_what_fits_and_says_so(tight):
    whole = build(G, "pixel-cubic")
    assert BUDGET / 10 < tight.nbytes < BUDGET < whole.nbytes
    assert "for each product" in repr(tight)
    assert tight.nnz == whole.nnz
    assert (pickle.loads(pickle.dumps(tight)).tocsr() != whole.tocsr()).nnz == 0


@pytest.mark.parametrize("solver", ["sirt", "sart", "art", "cgls", "mlem", "osem", "tv", "fbp"])
def test_every_solver_gives_the_same_image(tight, solver):
    sinogram = phantoms.shepp_logan(20).sinogram(G) * np.arange(1, 6)[:, None, None]
    count = () if solver == "fbp" else (2,)
    images = [
        getattr(solvers, solver)(A, sinogram, *count).image
        for A in (tight, build(G, "pixel-cubic"))
    ]
    assert error(*images) < 1e-4


def test_a_tight_build_stores_the_whole_matrix():
    assert sysmat.build(G, "strip", max_memory=BUDGET).mode != "memory"
    A = sysmat.build(G, "strip")
    assert (A.costs.from_cache, A.mode) == (True, "memory")
    assert (A.tocsr() != build(G, "strip").tocsr()).nnz == 0


def test_losing_the_entry_falls_back_on_tracing():
    A = sysmat.build(G, "strip", max_memory=BUDGET, n_jobs=1)
    A._operator.chunks.entry = sysmat._store.entry.Entry(A.cache_entry)  # whichever was faster here
    shutil.rmtree(A.cache_entry)
    with pytest.warns(UserWarning, match="tracing rows afresh"):
        assert error(A.forward(np.eye(48)), build(G, "strip").forward(np.eye(48))) < 1e-6


def test_an_impossible_budget_is_refused():
    with pytest.raises(MemoryError, match="but the budget is 1 kB"):
        build(G, max_memory="1kB")
    with pytest.raises(ValueError, match="max_memory"):
        build(G, max_memory="plenty")


@pytest.mark.parametrize(
    ("g", "options"),
    [
        (sysmat.ParallelBeam(256, half_turn(180), 364), {}),
        (sysmat.ParallelBeam(128, np.linspace(0, 3, 180), 128, center=60.2), {"method": "strip"}),
        (
            sysmat.ParallelBeam((100, 150), full_turn(180), 400),
            {"dtype": "float64", "symmetry": False},
        ),
        (scan("arc", 200, full_turn(120), 260), {"method": "joseph"}),
        (CONE, {}),
    ],
)
def test_estimates_are_within_15_percent(g, options):
    A, predicted = sysmat.build(g, **options), sysmat.estimate(g, **options)
    measured = (A.nnz, A.nbytes, disk_bytes(A.cache_entry))
    assert (predicted.nnz, predicted.nbytes, predicted.disk_bytes) == pytest.approx(
        measured, rel=0.15
    )


@pytest.mark.parametrize(
    ("groups", "folder", "names"),
    [
        ("0::/jobs/7", "jobs", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/docker/x",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_container_limits_count(tmp_path, groups, folder, names):
    group = f"sys/fs/cgroup/{folder}"
    files = {
        "proc/self/cgroup": groups,
        f"{group}/{names[0]}": "1000",
        f"{group}/{names[1]}": "700",
        f"{group}/memory.stat": f"anon 5\n{names[2]} 50\n{names[2].replace('inact', 'act')} 150",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert control_group_room(tmp_path) == [500]


def test_a_stack_beyond_memory_is_refused_before_it_is_copied():
    A, slices = build(G), 10**9
    with pytest.raises(MemoryError, match="the solver needs"):
        solvers.sirt(A, np.broadcast_to(0.0, (slices, *A.sinogram_shape)))
    with pytest.raises(MemoryError, match="the product needs"):
        A.forward(np.broadcast_to(0.0, (slices, *A.image_shape)))


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_build_on_processes(backend):
    code = f"""
import joblib, numpy as np, sysmat
g = sysmat.ParallelBeam(96, np.linspace(0, 3, 90), 128)
with joblib.parallel_config(backend="{backend}"):
    A = sysmat.build(g, max_memory="12MB", n_jobs=2)
print((A.tocsr() != sysmat.build(g, cache=False).tocsr()).nnz)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=200) == "0\n"
