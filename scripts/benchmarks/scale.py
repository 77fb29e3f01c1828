"""Large scans, memory budgets, and cone beams."""

import dataclasses
import statistics
from typing import Any

import numpy as np

import solvers
import sysmat
from benchmarks import peers
from benchmarks.timing import Setting, agree, head, in_process, ms, pair, seconds, times
from papers import even_angles, markdown_table

_SOLVE = """
g = sysmat.io.load_geometry('g.toml')
A = sysmat.build(g, max_memory={budget!r})
result = solvers.{solver}(A, np.load('data.npy'), {iterations})
np.save('out.npy', result.image)
found |= dict(mode=A.mode, kept=A.nbytes, build=A.costs.build_seconds + A.costs.store_seconds)
found['iteration'] = np.median(result.costs.iteration_seconds)
"""


def _solve(
    setting: Setting,
    geometry: Any,
    data: np.ndarray,
    budget: str | None,
    solver: str,
    iterations: int,
) -> dict[str, Any]:
    sysmat.io.save_geometry(setting.folder / "g.toml", geometry)
    np.save(setting.folder / "data.npy", data.astype(np.float32))
    found = in_process(
        _SOLVE.format(budget=budget, solver=solver, iterations=iterations), setting.folder
    )
    return found | {"image": np.load(setting.folder / "out.npy")}


def _summary(found: dict[str, Any]) -> str:
    rest = "" if found["mode"] == "memory" else f" and gets the rest by `{found['mode']}`"
    return (
        f"builds and stores in {found['build']:.0f} s, keeps {found['kept'] / 1e6:,.0f} "
        f"MB{rest}, iterates in {found['iteration']:.1f} s, "
        f"and peaks at {(found['peak'] - found['idle']) / 1e6:,.0f} MB above the "
        f"interpreter's {found['idle'] / 1e6:.0f}"
    )


def sizes(setting: Setting) -> str:
    matrices = {}
    for size in map(setting.size, (256, 512, 1024, 2048)):
        g = sysmat.ParallelBeam(size, even_angles(size * 7 // 8, 180), size)
        matrices[str(size)] = (sysmat.build(g, cache=False), head(g))
    t = setting.race({size: pair(*both) for size, both in matrices.items()})
    rows = [
        (
            f"{size}²",
            len(A.geometry.angles),
            f"{A.nbytes / 1e6:,.0f}",
            A.mode,
            ms(t[size]),
            f"{1e12 * t[size] / 2 / A.nnz:.0f}",
        )
        for size, (A, _) in matrices.items()
    ]
    return markdown_table(["", "views", "MB", "mode", "forward + back, ms", "ps per entry"], rows)


def budgets(setting: Setting) -> str:
    g = setting.reference(jittered=True)
    data = sysmat.phantoms.shepp_logan(g.image_shape[0] / 2).sinogram(g)
    tight = _solve(setting, g, data, "2MB" if setting.quick else "400MB", "sirt", 3)
    difference = agree(
        "the image in memory",
        solvers.sirt(sysmat.build(g, cache=False), data, 3).image,
        tight["image"],
        1e-5,
    )

    size = setting.size(2048)
    g = sysmat.ParallelBeam(size, even_angles(setting.size(1800), 180), size, center=size / 2 + 6.8)
    data = sysmat.phantoms.shepp_logan(size / 2.1).sinogram(g)
    large = _solve(setting, g, data, "20MB" if setting.quick else "8GB", "sirt", 3)
    share = dataclasses.replace(g, angles=g.angles[::15])
    theirs = peers.Astra(share).solver("SIRT", data[::15].copy(), 1)
    theirs()
    astra = 15 * statistics.median(seconds(theirs) for _ in range(3))

    g, peaks = (
        sysmat.ParallelBeam(
            setting.size(256), even_angles(setting.size(180), 180), setting.size(256)
        ),
        [],
    )
    sinogram = sysmat.phantoms.shepp_logan(g.bins / 2.1).sinogram(g).astype(np.float32)
    for slices in (100, 100, 1000):  # the first run compiles
        np.save(setting.folder / "stack.npy", np.broadcast_to(sinogram, (slices, *sinogram.shape)))
        line = "recon stack.npy --angles 0:180 --layout rows,views,bins --iterations 3 -o out.tif"
        peaks.append(
            in_process(f"assert sysmat_cli.main({line.split()}) == 0", setting.folder)["peak"] / 1e6
        )
    return (
        f"- The reference case with no symmetry, in 400 MB: {_summary(tight)}. Its image "
        f"differs from that in memory by {difference}.\n"
        f"- 2048² from 1,800 views with an off-centre axis, in 8 GB: {_summary(large)}. "
        "ASTRA's SIRT, timed on every 15th "
        f"view, needs {astra:.0f} s: {times(astra / large['iteration'])} as long.\n"
        f"- `sysmat recon` on 256² slices peaks at {peaks[1]:.0f} MB for 100 of them, and "
        f"{peaks[2]:.0f} MB for 1,000.\n"
    )


def cone(setting: Setting) -> str:
    n = setting.size
    distances: dict[str, Any] = {"source_to_axis": n(512), "source_to_detector": n(1024)}
    g = sysmat.ConeBeam(n(128), even_angles(n(360), 360), (n(192),) * 2, bin_size=1.6, **distances)
    volume = head(g)
    matrices = {method: sysmat.build(g, method, cache=False) for method in ("line", "joseph")}
    work = {method: pair(A, volume) for method, A in matrices.items()}
    rtk = peers.Rtk(g).pair(volume)
    theirs, t = rtk(), setting.race(work | {"RTK": rtk}, 3)
    inner = (slice(1, -1),) * 3  # RTK ends its rays at the outer voxels' centres
    rows = [
        (
            f"`{name}`",
            f"{A.nbytes / 1e6:,.0f}",
            f"{A.costs.build_seconds:.1f}",
            ms(t[name]),
            ms(t["RTK"]),
            times(t["RTK"] / t[name]),
            agree("RTK", theirs[inner], work[name]()[inner], 0.03) if name == "joseph" else "",
        )
        for name, A in matrices.items()
    ]
    del matrices, work
    g = sysmat.ConeBeam(
        n(256),
        even_angles(n(360), 360),
        (n(256),) * 2,
        bin_size=2,
        source_to_axis=n(1024),
        source_to_detector=n(2048),
    )
    large = _solve(setting, g, sysmat.phantoms.shepp_logan_3d(n(128)).sinogram(g), None, "cgls", 5)
    table = markdown_table(
        ["", "MB", "build, s", "forward + back, ms", "RTK, ms", "faster by", "differs by"], rows
    )
    return f"{table}\n256³ from 360 views of 256², with CGLS, {_summary(large)}.\n"
