"""What a file states is used, noted or refused by name; and what it lacks is not made up."""

import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import solvers
from imperfect import noted
from scan_files import DEGREES, FRAMES, STACK, G, dicom, folder, hdf5, interfile, item
from sysmat import io

RAW = (1000 * np.exp(FRAMES / -20000.0)).astype(np.float32)


def virtual(path, *sources):
    with h5py.File(path, "w") as file:
        count = 6 * len(sources) if len(sources) > 1 else 6
        layout = h5py.VirtualLayout((count, 3, 20), "f4")
        for k, (name, inner) in enumerate(sources):
            layout[6 * k : 6 * k + 6] = h5py.VirtualSource(name, inner, (6, 3, 20))
        file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (("nested.h5", "data"), "lost.h5, which is missing"),
        (("2.h5", "other"), "2.h5, which lacks other"),
        (("raw/2.h5", "data"), "raw/2.h5, which is missing"),
        (("half.h5", "data"), "half.h5 was never written, in frames 3 to 5"),
        (("short.h5", "data"), "25% of /data was never written"),
    ],
)
def test_absent_views_are_named(second, message):
    hdf5("1.h5", {"data": RAW[:6]})
    hdf5("2.h5", {"data": RAW[6:]})
    hdf5("short.h5", {"data": RAW[6:9]})
    virtual("nested.h5", ("lost.h5", "data"))
    with h5py.File("half.h5", "w") as file:
        file.create_dataset("data", (6, 3, 20), "f4", chunks=(1, 3, 20))[:3] = RAW[6:9]
    virtual("scan.h5", ("1.h5", "data"), second)
    with pytest.raises(ValueError, match=message):
        io.read("scan.h5", angles=G.angles)


def test_blank_views_are_interpolated_up_to_a_share():
    zarr.create_array("a.zarr", shape=FRAMES.shape, dtype="f4", chunks=(1, 3, 20))[:6] = FRAMES[:6]
    for source in ("a.zarr", RAW * (np.arange(12) < 6)[:, None, None]):
        with pytest.raises(ValueError, match="6 of its 12 views are blank, between 6 and 11"):
            io.read(
                source,
                angles=G.angles,
                values="integrals" if isinstance(source, str) else "intensity",
            )


def test_compressed_sources_are_read_by_a_new_process():
    for name, part in (("1.h5", RAW[:6]), ("2.h5", RAW[6:])):
        with h5py.File(name, "w") as file:
            file.create_dataset("data", data=part, **hdf5plugin.Bitshuffle())
    virtual("scan.h5", ("1.h5", "data"), ("2.h5", "data"))
    code = (
        "import sysmat; print(sysmat.io.read('scan.h5', angles='0:180').correct().sinogram.max())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(
        STACK.max() / 20000, rel=1e-3
    )


def test_a_scan_can_be_closed():
    hdf5("frames.h5", {"data": FRAMES})
    hdf5("a.h5", {"exchange/data": h5py.ExternalLink("frames.h5", "data")})
    with io.read("a.h5") as scan:
        scan.correct()
    result = solvers.reconstruct("a.h5")
    for name in ("a.h5", "frames.h5"):
        h5py.File(name, "w").close()
    assert_allclose(np.rad2deg(scan.angles[[0, -1]]), [0, 180])
    assert noted(result, "no theta")


def nxtomo(**more):
    arrays = {
        "instrument/detector/data": np.concatenate([RAW, RAW[:2], np.full((1, 3, 20), 1000)]),
        "instrument/detector/image_key": [0] * 14 + [1],
        "instrument/detector/image_key_control": [0] * 12 + [-1, -1, 1],
        "instrument/detector/x_pixel_size": (6.5, {"units": "um"}),
        "sample/rotation_angle": (np.r_[DEGREES, 90, 0, 0], {"units": "degree"}),
        "sample/x_translation": [0] * 14 + [5.0],
        "instrument/slits/setup/center": 3,
    }
    arrays |= {name.replace("__", "/"): value for name, value in more.items()}
    return io.read(hdf5("a.nx", {f"entry/{name}": value for name, value in arrays.items()}))


def test_nxtomo():
    with nxtomo() as scan:
        assert_allclose(scan.angles, G.angles)
        assert (scan.geometry().bin_size, scan.geometry().center) == (0.0065, 9.5)
        assert not noted(scan, "x_translation")
    with nxtomo(
        sample__x_pixel_size=(0.65, {"units": "um"}),
        sample__x_translation=np.arange(15.0),
        instrument__detector__x_flipped=True,
        instrument__source__distance=(-10.0, {"units": "mm"}),
        instrument__detector__distance=(90.0, {"units": "mm"}),
    ) as scan:
        assert scan.geometry().bin_size == 0.00065
        assert noted(scan, "x_translation varies by 11")
        assert noted(scan, "x_flipped")
        assert noted(scan, "--source-to-axis 10 --source-to-detector 100")


@pytest.mark.parametrize(
    "lengths",
    [{"sid": 100, "sdd": 300}, {"SOD": 100, "SID": 300}, {"dso": 100, "origin_det": 200}],
    ids=str,
)
def test_source_distances_under_usual_names(lengths):
    np.savez("a.npz", sinogram=STACK, angles=DEGREES, du=np.float32(0.4), dv=0.8, **lengths)
    g = io.read("a.npz").geometry()
    assert (g.source_to_axis, g.source_to_detector, g.bin_size) == (100, 300, (0.8, 0.4))
    np.savez("a.npz", sinogram=STACK, angles=DEGREES, **lengths)
    assert noted(solvers.reconstruct("a.npz"), "--source-to-axis 100 --source-to-detector 300")


def test_an_unknown_header_beside_the_projections_is_named():
    folder(Path("scan"))
    Path("scan/settings.txt").write_text('SOD = "55.2"\nSDD = "300"', encoding="utf-16")
    assert noted(solvers.reconstruct("scan"), "settings.txt", "--source-to-axis")
    result = solvers.reconstruct("scan", source_to_axis=55.2, source_to_detector=300)
    assert not noted(result, "settings.txt")


def camera(**values):
    return {"DetectorInformationSequence": [item(StartAngle=180, **values)]}


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        *((camera(CollimatorType=code), code) for code in ("FANB", "CONE", "PINH")),
        *(({"ImageType": ["ORIGINAL", "PRIMARY", kind]}, kind) for kind in ("STATIC", "DYNAMIC")),
        (camera(ImageOrientationPatient=[0, 0, 1, 1, 0, 0]), "Image Orientation"),
    ],
)
def test_dicom_that_is_not_modelled(changes, name):
    dicom("a.dcm", **changes)
    with pytest.raises(ValueError, match=name):
        io.read("a.dcm")


def test_dicom_centre_offsets():
    dicom("a.dcm", PixelSpacing=[4, 4], **camera(CenterOfRotationOffset=8))
    assert io.read("a.dcm").geometry().center == 9.5 + 2
    dicom(
        "a.dcm",
        PixelSpacing=[4, 4],
        CorrectedImage=["UNIF", "COR"],
        **camera(CenterOfRotationOffset=8),
    )
    assert io.read("a.dcm").geometry().center == 9.5
    heads = [item(StartAngle=180 + 90 * k, CenterOfRotationOffset=4 * k) for k in range(2)]
    frames = np.concatenate([FRAMES[:6], np.roll(FRAMES[6:], 1, axis=2)])
    dicom(
        "a.dcm",
        heads=2,
        PixelSpacing=[4, 4],
        DetectorInformationSequence=heads,
        PixelData=frames.tobytes(),
    )
    assert_array_equal(io.read("a.dcm").correct().sinogram, STACK)


def test_dicom_beds():
    turn = {"StartAngle": 180, "AngularStep": 15, "RotationDirection": "CC"}
    dicom(
        "a.dcm",
        windows=2,
        EnergyWindowVector=[1] * 24,
        RotationVector=[1] * 12 + [2] * 12,
        RotationInformationSequence=[item(**turn, TableTraverse=place) for place in (0, 400)],
    )
    with pytest.raises(ValueError, match="choose its bed with --key, from 1 to 2"):
        io.read("a.dcm")
    assert_array_equal(io.read("a.dcm", key="2").correct().sinogram, STACK // 2)
    assert_allclose(io.read("a.dcm", key="2").angles, G.angles + 2 * np.pi)


def test_dicom_frames_that_are_turned_over_show_the_same_patient():
    turned = camera(ImageOrientationPatient=[-1, 0, 0, 0, 0, 1], RadialPosition=list(range(30, 42)))
    dicom("a.dcm", PixelData=FRAMES[:, ::-1, ::-1].tobytes(), **turned)
    assert_array_equal(io.read("a.dcm").correct().sinogram, STACK)
    assert_array_equal(io.read("a.dcm").orbit_radius, range(30, 42))


STIR, MEDCON = {"!version of keys": "STIR4.0"}, {"conversion program": "(X)MedCon"}


@pytest.mark.parametrize(
    ("keys", "sense", "start", "first", "way"),
    [
        (STIR, "CW", 135, 315, "STIR"),
        (STIR, "CCW", 135, 315, "STIR"),
        (MEDCON, "CCW", 45, 315, "XMedCon"),
        (MEDCON, "CW", 45, 315, "XMedCon"),
        ({}, "CCW", 45, 45, "Interfile 3.3"),
        ({"first projection angle in data set": 90}, "CW", 45, 270, "Interfile 3.3"),
    ],
)
def test_interfile_start_angles(keys, sense, start, first, way):
    interfile(Path("a.hs"), **keys, **{"!direction of rotation": sense, "start angle": start})
    scan = io.read("a.hs")
    assert_allclose(
        np.rad2deg(scan.angles) % 360, (first + DEGREES * (-1, 1)[sense == "CCW"]) % 360, atol=1e-9
    )
    assert noted(scan, way)


def test_an_unstated_direction_is_noted():
    interfile(path := Path("a.hs"))
    assert not noted(io.read(path), "no direction")
    path.write_text(path.read_text().replace("!direction of rotation", "!remark"))
    assert noted(io.read(path), "no direction of rotation: taken as CW")


def test_unfinished_results_in_a_folder_are_not_projections():
    folder(Path("scan"))
    folder(Path("scan/out.tif.partial"))
    with io.read("scan") as scan:
        assert scan.shape == STACK.shape
        assert not noted(scan, "partial")


def test_interfile_offsets_and_radii():
    size = {"scaling factor (mm/pixel) [1]": 4}
    radii = "{" + ", \\\r\n".join(map(str, range(100, 112))) + "}"
    interfile(Path("a.hs"), X_offset=-6, Radii=radii, **size)
    assert io.read("a.hs").geometry().center == 9.5 - 1.5
    assert_array_equal(io.read("a.hs").orbit_radius, range(100, 112))
    heads = {"number of detector heads": 2, "!number of projections": 6, "Radius*": 120}
    interfile(Path("a.hs"), Radius=100, **heads)
    assert_array_equal(io.read("a.hs", angles="0:180").orbit_radius, [100] * 6 + [120] * 6)
    interfile(Path("a.hs"), Radii="{1, 2, 3, 4, 5}")
    with pytest.raises(ValueError, match="5 values of 'radii', but 12 views"):
        io.read("a.hs")


@pytest.mark.parametrize("flags", [{}, {"rows": slice(1, 3)}, {"binning": 2}])
def test_a_scatter_estimate_is_read_as_the_scan_is(flags):
    interfile(Path("a.hs"))
    images = [solvers.reconstruct("a.hs", background=b, **flags).image for b in ("a.hs", STACK, 0)]
    assert_array_equal(images[0], images[1])
    assert images[0].sum() < 0.5 * images[2].sum()


@pytest.mark.parametrize(("flags", "highest"), [(0, 200), (1, 120)])
def test_imods_bytes(flags, highest):
    values = np.resize(np.array([0, 120, 200], np.uint8), FRAMES.shape)
    mrcfile.write("a.mrc", values.view(np.int8))
    with Path("a.mrc").open("r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, flags], "<i4").tobytes())
    assert io.read("a.mrc", angles="0:180", values="counts").correct().sinogram.max() == highest


@pytest.mark.parametrize("kind", [b"FEI1", b""])
def test_feis_extended_header(kind):
    if kind:
        extended = np.zeros(12, mrcfile.dtypes.get_ext_header_dtype(kind))
        extended["Metadata size"] = extended.itemsize
        extended["Alpha tilt"], extended["Pixel size X"] = DEGREES, 2.5e-10
    else:
        extended = np.zeros((1024, 32), "f4")
        extended[:12, 0], extended[:12, 11] = DEGREES, 2.5e-10
    with mrcfile.new("a.mrc", FRAMES) as file:
        file.set_extended_header(extended)
        file.header.exttyp = kind
    scan = io.read("a.mrc")
    assert_allclose(scan.angles, G.angles)
    assert (scan.geometry().bin_size, scan.unit) == (0.25, "nm")


@pytest.mark.parametrize("rule", ["", ",".join(["---"] * 21) + "\n", ",".join("-" * 21) + "\n"])
@pytest.mark.parametrize("place", [0, 20])
@pytest.mark.parametrize("angles", [None, "0:180"])
def test_a_table_is_read_by_its_header(rule, place, angles):
    names = np.insert([f"bin_{k:02}" for k in range(20)], place, "angle")
    lines = [",".join(map(str, row)) for row in np.insert(STACK[1], place, DEGREES, axis=1)]
    Path("a.csv").write_text(",".join(names) + "\n" + rule + "\n".join(lines))
    scan = io.read("a.csv", angles=angles)
    assert_allclose(scan.angles, G.angles)
    assert_array_equal(scan.correct().sinogram[0], STACK[1])


def test_an_empty_column_of_angles():
    Path("a.csv").write_text("index,angle (deg)\n" + "".join(f"{k},\n" for k in range(12)))
    with pytest.raises(ValueError, match=r"'angle \(deg\)' is empty"):
        io.read(STACK, angles="a.csv")
    Path("a.csv").write_text("index\n" + "".join(f"{k}\n" for k in range(12)))
    with pytest.raises(ValueError, match="it has no angles"):
        io.read(STACK, angles="a.csv")


def test_radians_are_named_or_asked_about():
    with pytest.raises(ValueError, match="radians\\?"):
        io.read(STACK[0], angles="0:3.14159")
    assert_allclose(io.read(STACK[0], angles="0:3.14159 rad").angles, G.angles, atol=1e-5)
    assert io.read(STACK[0], angles="0:3.3deg").angles[-1] < 0.06
    Path("g.toml").write_text('angles = "0:3.1416"')
    with pytest.raises(ValueError, match="radians\\?"):
        io.read(STACK[0], geometry="g.toml")
    late, sinogram = 5 + np.arange(48) * np.pi / 48, np.tile(STACK[0], (4, 1))
    for name in ("theta_rad", "anglesRadians"):
        np.savez("a.npz", sinogram=sinogram, **{name: late})
        np.save(f"{name}.npy", late)
        np.savetxt(f"{name}.txt", late)
        for angles in (None, f"{name}.npy", f"{name}.txt"):
            assert_allclose(io.read("a.npz", angles=angles).angles, late)
    np.savez("a.npz", sinogram=sinogram, angles=late)
    with pytest.raises(ValueError, match="radians or degrees\\?"):
        io.read("a.npz")


def test_messages_show_the_way(refusal, report):
    assert "limit" in refusal("build --views 1000000000 --dry-run")
    np.save("a.npy", STACK)
    assert "pixel_size of 1e-30" in refusal(
        "recon a.npy --angles 0:180 --pixel-size 1e-30 -o b.npy"
    )
    Path("g.toml").write_text('angles = "0:180"\nviews = "12"\nbins = "20"')
    assert io.load_geometry("g.toml").sinogram_shape == (12, 20)
    assert report("recon a.npy --geometry g.toml --bounds 0: -o b.npy")["solver"] == "sirt"
    folder(Path("tiffs"))
    assert refusal("recon", *Path("tiffs").glob("p*.tif"), "-o one.tif").endswith("folder, tiffs")
