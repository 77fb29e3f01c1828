"""A user's program, written against the first release. It uses every public name and flag.

Never change what it does. Run as a script under that release, it wrote
tests/stored/format-1/program.json and the stored files that `stored_matrices` names.
"""

import contextlib
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import solvers
import sysmat
import sysmat_cli
from sysmat import phantoms

TURN = np.linspace(0, 2 * np.pi, 24, endpoint=False)
FAR = {"source_to_axis": 60, "source_to_detector": 120}
PARALLEL = sysmat.ParallelBeam(
    image_shape=(16, 16), angles=TURN / 2, bins=24, pixel_size=1.0, bin_size=1.0, center=11.2
)
FAN = sysmat.FanBeam((16, 14), TURN, 24, pixel_size=(1, 1.1), bin_size=2, detector="arc", **FAR)
CONE = sysmat.ConeBeam((4, 6, 6), TURN[::3], (5, 8), bin_size=2, center=(2.2, 3.4), **FAR)
ACROSS = np.column_stack([np.cos(TURN), np.sin(TURN)])
VECTORS = sysmat.VectorGeometry(
    16, bins=24, directions=ACROSS[:, ::-1] * [-1, 1], detectors=0 * ACROSS, bin_steps=ACROSS
)
TILTED = sysmat.VectorGeometry(
    (3, 4, 4),
    bins=(3, 5),
    sources=[[0, -20, 1.0]],
    detectors=[[0, 5, 0.0]],
    bin_steps=[[1, 0, 0.1]],
    row_steps=[[0, 0, 1.0]],
)
CAMERA = sysmat.ParallelBeam(6, TURN[::3], 8)
BLUR = sysmat.Collimator(orbit_radius=12, fwhm=1.5, slope=0.05)
GIVEN = scipy.sparse.csr_array(np.arange(48.0).reshape(8, 6) % 5)
BODY = phantoms.disc(5, (1, -1), 0.1) + 0.5 * phantoms.square(3, (2, 1), 0.3, 0.2)
METHODS = (
    "line siddon jacobs zhao lee-kim chon-gil joseph distance-driven strip pixel-linear "
    "pixel-cubic rotation-bilinear rotation-bicubic"
).split()


def stored_matrices(cache):
    mu = np.linspace(0, 0.2, 36).reshape(6, 6)
    return {
        "cone": sysmat.build(CONE, "joseph", cache=cache),
        "spect": sysmat.build(
            CAMERA, "rotation-bilinear", cache=cache, attenuation=mu, collimator=BLUR
        ),
        "given": sysmat.from_scipy(GIVEN, (2, 3), (2, 4), cache=cache, n_jobs=1, dtype="float64"),
    }


def use_geometries():
    for name, g in {"parallel": PARALLEL, "fan": FAN, "vectors": VECTORS}.items():
        yield f"{name} sinogram", BODY.sinogram(g)
        yield f"{name} image", BODY.image(g, supersample=2)
        yield f"{name} shape", g.sinogram_shape
    solid = phantoms.ball(1.5, (0.5, 0, 0), 2.0) + phantoms.shepp_logan_3d(3, modified=True)
    yield "solids", [solid.sinogram(g).sum() for g in (CONE, TILTED)]
    plane = phantoms.ellipse((5, 3), (1, 0), 0.4, 2.0) + phantoms.shepp_logan(8)
    yield "phantom", isinstance(plane, phantoms.Phantom)
    yield "noise", phantoms.poisson_noise(plane.sinogram(PARALLEL) / 30, photons=1e4, seed=1)
    scan = {"type": "parallel", "DetectorWidth": 1.5, "DetectorCount": 9, "ProjectionAngles": TURN}
    g = sysmat.from_astra(proj_geom=scan, vol_geom={"GridRowCount": 8, "GridColCount": 9})
    yield "astra", BODY.sinogram(g)
    wide = sysmat.ParallelBeam(48, np.arange(120) * np.pi / 60, 64, center=34.3)
    yield "center", round(sysmat.find_center(sinogram=(BODY * 3).sinogram(wide), geometry=wide), 1)
    yield "types", [type(g) is kind for g, kind in ((FAN, sysmat.FanBeam), (CONE, sysmat.ConeBeam))]


def use_matrices():
    image = BODY.image(PARALLEL)
    for method in METHODS:
        yield method, sysmat.build(PARALLEL, method=method, cache=False).forward(image)
    options = {"dtype": np.float64, "symmetry": False}
    A = sysmat.build(FAN, cache="mine", n_jobs=1, max_memory="1GB", progress=False, **options)
    yield "matrix", [isinstance(A, sysmat.SystemMatrix), A.method, A.mode, A.geometry == FAN]
    yield "sizes", [*A.shape, *A.image_shape, *A.sinogram_shape, A.nnz, A.nbytes > 0]
    yield "row", A.row(3, 11)
    yield "column", A.column(4, 5)
    yield "back", A.back(sinogram=BODY.sinogram(FAN))
    yield "operator", A.T @ (A @ np.arange(A.shape[1]))
    yield "csr", A.tocsr().toarray()
    B = sysmat.load(entry=A.cache_entry, n_jobs=1, max_memory=10**9)
    yield "loaded", [isinstance(B.costs, sysmat.BuildCosts), B.costs.from_cache, B.nnz]
    yield "costs", [B.costs.build_seconds, B.costs.store_seconds, B.costs.trace_seconds]
    yield "times", [B.costs.load_seconds > 0, B.costs.compile_seconds >= 0]
    size = sysmat.estimate(geometry=FAN, **options)
    yield "estimate", [isinstance(size, sysmat.Estimate), size.nnz, size.nbytes]
    yield "disk", size.disk_bytes > 0
    maps = np.array([0.5 * image, image])
    stack = sysmat.build(PARALLEL, attenuation=maps, collimator=BLUR)
    yield "stack", [isinstance(stack, sysmat.MatrixStack), len(stack), stack[1].nnz, stack.nnz]
    yield "stack products", stack.back(stack.forward(image=maps))
    yield "stack csr", stack.tocsr().sum(axis=0)
    for name, matrix in stored_matrices(False).items():
        yield f"stored {name}", matrix.tocsr().toarray()
    sysmat.export(A=A, path="a.npz", matlab_order=True)
    yield "export", scipy.sparse.load_npz("a.npz").toarray()
    other = sysmat.build(FAN, "strip", **options)
    found = sysmat.inspect(A, against=other, ray=(2, 9), pixel=(5, 6), singular_values=2)
    found.save(path="a.json")
    yield "inspection", isinstance(found, sysmat.Inspection)
    unsteady = ("seconds", "bytes", "entry", "geometry")
    yield from ((f"fact {k}", v) for k, v in found.facts.items() if not k.endswith(unsteady))
    yield from ((f"array {k}", v) for k, v in found.arrays.items())


def use_solvers():
    A, b = sysmat.build(PARALLEL), BODY.sinogram(PARALLEL)
    shared = {"x0": np.full((16, 16), 0.05), "weights": np.linspace(1, 2, 24), "progress": False}
    bounded = shared | {"bounds": (0, 0.3), "callback": lambda image: None}
    ordered = bounded | {"order": "random", "seed": 4}
    results = {
        "sirt": solvers.sirt(A=A, sinogram=b, iterations=5, relaxation=1.5, **bounded),
        "sart": solvers.sart(A, b, 2, relaxation=0.5, block_size=5, **ordered),
        "sart by views": solvers.sart(A, b),
        "art": solvers.art(A, b, 2, relaxation=0.2, **ordered),
        "art unbounded": solvers.art(A, b),
        "cgls": solvers.cgls(A, b, 4, damping=0.5, **shared),
        "mlem": solvers.mlem(A, b, 4, background=0.01, **bounded),
        "osem": solvers.osem(A, b, 2, subsets=4, background=0.01, **ordered),
        "tv": solvers.tv(A, b, 20, weight=0.05, **bounded),
        "tv by default": solvers.tv(A, b),
        "fbp": solvers.fbp(A, b, filter="hann"),
        "fan fbp": solvers.fbp(sysmat.build(FAN), BODY.sinogram(FAN)),
        "residual": solvers.sirt(A, b, stop=solvers.ResidualChange(tolerance=0.01)),
        "image": solvers.sirt(A, b, stop=solvers.ImageChange(tolerance=0.05)),
        "discrepancy": solvers.sirt(A, b, stop=[solvers.Discrepancy(noise=0.1, factor=1.1)]),
        "periodogram": solvers.cgls(A, b, stop=solvers.Periodogram(smoothing=1)),
    }
    for name, result in results.items():
        step, costs = result.history[-1], result.costs
        yield name, result.image
        yield f"{name} ends", [result.iterations, result.stop_reason, step.iteration]
        yield f"{name} residual", step.residual
    kinds = [(result, solvers.Result), (step, solvers.Step), (costs, solvers.SolveCosts)]
    yield "records", [isinstance(*pair) for pair in kinds]
    yield "times", [costs.setup_seconds > 0, costs.iteration_seconds[-1] == step.seconds]

    def interrupt(image):
        raise KeyboardInterrupt

    try:
        solvers.sirt(A, b, callback=interrupt)
    except solvers.Interrupted as stopped:
        yield "interrupted", stopped.result.image
    study = solvers.compare(
        methods=["line"], sizes=[8], storage=["folded"], budgets=["1GB"], geometry=PARALLEL,
        iterations=2, repeats=1, max_memory="1GB", n_jobs=1, progress=False,
    )  # fmt: skip
    study.save("study.csv")
    yield "study", [isinstance(study, solvers.Comparison), study.iterations, study.repeats]
    yield "study rows", [study.rows[0][name] for name in ("nnz", "projection_error", "image_error")]


def write_raw_scan():
    """Four rows of intensities, with flats and darks."""
    depth = np.array([BODY.sinogram(PARALLEL) * scale for scale in (1, 1.1, 1.2, 1.3)])
    np.savez("raw.npz", frames=(10 + 990 * np.exp(-depth)).transpose(1, 0, 2), other=np.eye(3))
    np.save("flat.npy", np.full((4, 24), 1000))
    np.save("dark.npy", np.full((4, 24), 10))


def use_files():
    write_raw_scan()
    sysmat.io.save_geometry(path="g.toml", geometry=PARALLEL)
    yield "geometry", sysmat.io.load_geometry(path="g.toml") == PARALLEL
    scan = sysmat.io.read(
        source="raw.npz", key="frames", angles="0:180", layout="views,rows,bins",
        values="intensity", flat="flat.npy", dark="dark.npy", geometry="g.toml", open_beam=False,
        remove_stripes=False, binning=2,
    )  # fmt: skip
    corrected = scan.correct(rows=slice(0, 2))
    yield "scan", [isinstance(scan, sysmat.io.Scan), *scan.shape, scan.values, len(scan.notes) > 0]
    yield "scan angles", scan.angles
    yield "scan extras", [scan.unit, scan.orbit_radius]
    yield "corrected", [isinstance(corrected, sysmat.io.Corrected), corrected.repaired]
    yield "sinogram", corrected.sinogram
    g = scan.geometry(rows=slice(0, 2), center_row=None, image_shape=8)
    yield "fitted", [*g.image_shape, g.pixel_size, g.bins, g.bin_size, g.center]
    records = {"unit": "mm", "settings": {"solver": "none"}, "costs": {"seconds": 1.0}}
    for name in ("a.tif", "a.h5", "a.zarr", "a.png", "a.npy"):
        sysmat.io.write(path=name, image=BODY.image(g), geometry=g, **records)
    yield "written", np.load("a.npy")
    yield "recorded", sysmat.io.load_geometry("a.npy.toml") == g


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert sysmat_cli.main([*line.split(), "--json"]) == 0, line
    return json.loads(printed.getvalue())


def use_the_command():
    fan = "--source-to-axis 60 --source-to-detector 120"
    made = run(
        "simulate -o s.npy --phantom disc --scale 0.1 --photons 1e8 --seed 2 --truth t.npy "
        f"--size 16 --pixel-size 1 --views 24 --bins 24 --bin-size 2 --angles 0:360 {fan} "
        "--center 11.2 --detector arc --beam fan --save-geometry fan.toml"
    )
    yield "simulated", [*made["shape"], made["scale"], made["phantom"]]
    yield from ((name, np.load(name)) for name in ("s.npy", "t.npy"))
    run(f"simulate --output c.npy --size 8,8,8 --bins 10,12 --views 12 --center-row 4.2 {fan}")
    yield "cone", np.load("c.npy")
    built = run("build --geometry fan.toml --method joseph --dtype float64 --no-symmetry --jobs 1")
    yield "built", [built[name] for name in ("nnz", "mode", "from_cache")]
    yield "dry run", run("build --size 16 --dry-run --no-cache --max-memory 1GB")["nnz"]
    facts = run(
        f"inspect {built['cache_entry']} -o i.csv --against strip --ray 1,9 --pixel 3,4 "
        "--singular-values 1 --export m.npz --matlab-order"
    )
    yield "inspected", [facts["nnz"], facts["difference_relative"], *facts["singular_values"]]
    rows = run(
        "compare --methods strip --sizes 8 --storage folded --budgets 1GB --geometry fan.toml "
        "--iterations 2 --repeats 1"
    )["rows"]
    yield "compared", [row["image_error"] for row in rows]

    write_raw_scan()
    np.save("ones.npy", np.ones(24))
    scipy.sparse.save_npz("mine.npz", sysmat.build(PARALLEL).tocsr())
    raw = (
        "raw.npz --key frames --layout views,rows,bins --values intensity --flat flat.npy "
        "--dark dark.npy --angles 0:180 --center 11.2 --cache kept"
    )
    for number, flags in enumerate([
        "s.npy --solver cgls --iterations 4 --damping 0.1 --x0 t.npy --weights ones.npy",
        "s.npy --solver sart --block-size 4 --order random --seed 1 --relaxation 0.5 --bounds 0:",
        "s.npy --solver sirt --stop image:0.05",
        "s.npy --solver art --method joseph",
        "s.npy --solver tv --weight 0.1 --iterations 5 --x0 t.npy",
        "s.npy --solver fbp --filter cosine --method strip",
        "c.npy --solver fbp --method joseph",
        f"{raw} --solver cgls --iterations 3 --rows 1:3 --open-beam",
        f"{raw} --solver sirt --iterations 3 --binning 2 --no-open-beam",
        f"{raw} --solver sirt --iterations 3 --matrix mine.npz",
        "s.npy --beam parallel --bin-size 1 --values counts --solver osem --subsets 4 "
        "--background 0.001 --attenuation t.npy --collimator 1,0.05 --orbit-radius 12",
    ]):  # fmt: skip
        report = run(f"recon {flags} -o out.npy")
        yield f"recon {number}", np.load("out.npy")
        names = ("solver", "method", "values", "center", "iterations", "stop_reason", "repaired")
        yield f"report {number}", [*(report[name] for name in names), *report["shape"]]
    yield from ((f"key {name}", True) for name in report)
    yield "stripes", run(f"recon {raw} --remove-stripes -o out.npy")["shape"]
    yield "many", len(run("recon s.npy c.npy --iterations 1 -o all")["files"])
    yield "listed", len(run("cache list --cache kept")["entries"]) > 0
    yield "verified", {entry["status"] for entry in run("cache verify")["entries"]} == {"ok"}
    yield "kept", run("cache prune --older-than 9 --max-size 1GB")["removed"] == []
    yield "pruned", len(run("cache prune --all")["removed"]) > 0
    with contextlib.redirect_stdout(io.StringIO()):
        yield "help", [sysmat_cli.main([flag]) for flag in ("--version", "--help", "-h")]
        yield "cluster", sysmat_cli.main("build --no-cache --scheduler none".split())


PARTS = [use_geometries, use_matrices, use_solvers, use_files, use_the_command]


def digest(value):
    """An array as its shape and a few sums, which any change in it would move."""
    if not isinstance(value, np.ndarray):
        return json.loads(json.dumps(value, default=lambda number: number.item()))
    waves = np.cos(np.arange(1, 4)[:, None] * np.arange(value.size) ** 1.3)
    norm = float(np.linalg.norm(value.astype(float)))
    return {"shape": list(value.shape), "norm": norm, "sums": (waves @ value.ravel()).tolist()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    values = {part.__name__: {name: digest(value) for name, value in part()} for part in PARTS}
    (folder / "program.json").write_text(json.dumps(values, indent=0) + "\n")
    A = stored_matrices(folder / "more-entries")["cone"]
    kept = [PARALLEL, FAN, CONE, VECTORS, TILTED, BLUR, BODY, A.costs, sysmat.estimate(CONE)]
    A = stored_matrices(False)["cone"]
    kept += [solvers.sirt(A, np.ones(A.sinogram_shape), 2), sysmat.inspect(A, singular_values=0)]
    kept += [solvers.compare(sizes=[8], storage=["traced"], repeats=1)]
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept))
