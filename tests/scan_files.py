"""One small scan, and functions that write it by each format's own library."""

import h5py
import mrcfile
import numpy as np
import pydicom
import tifffile
import zarr

import sysmat
from sysmat import phantoms
from truth import half_turn

G = sysmat.ParallelBeam(16, half_turn(12), 20)
DEGREES = np.arange(12) * 15.0
STACK = np.array(
    [(1000 * k * phantoms.disc(4, (2, k)).sinogram(G)).round() for k in (1, 2, 3)], np.uint16
)
FRAMES = STACK.transpose(1, 0, 2).copy()


def hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in arrays.items():
            file[name], attributes = value if isinstance(value, tuple) else (value, {})
            if attributes:
                file[name].attrs.update(attributes)
    return path


def matlab_73(path):
    hdf5(
        path,
        {"scan/sinogram": STACK.T, "scan/angles": DEGREES[:, None], "#refs#/a": np.ones((3, 3))},
        userblock_size=512,
    )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tiff_pages(path):
    with tifffile.TiffWriter(path) as tiff:
        for frame in FRAMES:
            tiff.write(frame)


def folder(path, suffix="tif", write=tifffile.imwrite):
    path.mkdir()
    for number, frame in enumerate(FRAMES, start=1):
        write(path / f"p{number}.{suffix}", frame)
    (path / "._p1.tif").write_text("a Mac's")
    np.savetxt(path / "angles.txt", DEGREES)


def tilt_series(path):
    with mrcfile.new(path) as file:
        file.set_data(FRAMES)
        file.set_extended_header(np.zeros(100, "V1"))
    np.savetxt(path.with_suffix(".tlt"), DEGREES)


def zarr_group(path, version):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group["exchange/data"], group["exchange/theta"] = FRAMES, DEGREES


def interfile(path, **changes):
    keys = {
        "!INTERFILE": "",
        "!name of data file": r"C:\scans\SCAN.IMG",
        "!number format": "unsigned integer",
        "!number of bytes per pixel": 2,
        "!matrix size [1]": 20,
        "!Matrix Size[2]": 3,
        "!number of projections": 12,
        "!extent of rotation": 180,
        "!direction of rotation": "CCW ; seen from the feet",
        "data offset in bytes": 7,
    }
    path.write_text(
        "\r\n".join(f"{key.rstrip('*')} := {value}" for key, value in (keys | changes).items())
    )
    path.with_name("scan.img").write_bytes(bytes(7) + FRAMES.astype(">u2").tobytes())


def item(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def dicom(path, heads=1, windows=1, **changes):
    views = 12 // heads
    dataset = item(
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        SOPClassUID=pydicom.uid.NuclearMedicineImageStorage,
        PixelSpacing=[4, 2.5],
    )
    dataset.set_pixel_data(
        np.concatenate([FRAMES // (1 + k) for k in range(windows)]), "MONOCHROME2", 16
    )
    dataset.EnergyWindowVector = np.repeat(np.arange(windows) + 1, 12).tolist()
    dataset.DetectorVector = np.repeat(np.arange(heads) + 1, views).tolist() * windows
    dataset.AngularViewVector = list(range(1, views + 1)) * heads * windows
    dataset.RotationInformationSequence = [
        item(StartAngle=180, AngularStep=15, RotationDirection="CC")
    ]
    dataset.DetectorInformationSequence = [
        item(StartAngle=180 + 90 * head) for head in range(heads)
    ]
    dataset.update(changes)
    dataset.save_as(path, enforce_file_format=True)
