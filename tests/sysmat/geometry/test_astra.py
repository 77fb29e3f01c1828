import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysmat
from truth import clipped, dense, error, full_turn, half_turn

ANGLES = full_turn(11) + 0.05


def exported(astra, name, scan, volume):
    projector = astra.create_projector(name, scan, volume)
    return astra.matrix.get(astra.projector.matrix(projector)).toarray()


@pytest.mark.parametrize(
    ("method", "name", "width"),
    [
        ("line", "line", 0.8),
        ("joseph", "linear", 0.8),
        ("strip", "strip", 0.8),
        ("strip", "strip", 1.7),
        ("distance-driven", "distance_driven", 1.0),
    ],
)
def test_parallel_weights(astra, method, name, width):
    scan, volume = (
        astra.create_proj_geom("parallel", width, 20, ANGLES),
        astra.create_vol_geom(12, 14),
    )
    assert_allclose(
        dense(sysmat.from_astra(scan, volume), method),
        exported(astra, name, scan, volume),
        atol=2e-4,
    )


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("window", [(-3.5, 3.5, -3, 3), (-2, 5, -4, 2)])
@pytest.mark.parametrize("beam", [("parallel",), ("fanflat", 20, 15), ("fanflat", 20, 0)])
def test_every_plane_geometry(astra, beam, window, vectors):
    scan = astra.create_proj_geom(beam[0], 0.6, 20, ANGLES, *beam[1:])
    scan = astra.geom_postalignment(scan, 1.3) if vectors else scan
    volume = astra.create_vol_geom(12, 14, *window)
    expected = exported(astra, "line" if beam[0] == "parallel" else "line_fanflat", scan, volume)
    assert_allclose(dense(sysmat.from_astra(scan, volume)), expected, atol=5e-4)


def test_fan_strips(astra):
    scan, volume = (
        astra.create_proj_geom("fanflat", 1.5, 20, ANGLES, 80, 40),
        astra.create_vol_geom(12, 12),
    )
    assert (
        error(
            dense(sysmat.from_astra(scan, volume), "strip"),
            exported(astra, "strip_fanflat", scan, volume),
        )
        < 0.01
    )


@pytest.mark.parametrize("beam", [("parallel3d",), ("cone", 30, 10)])
def test_volumes_follow_astras_own_vectors_and_its_y(astra, beam):
    scan = astra.create_proj_geom(beam[0], 1.3, 1.1, 5, 8, half_turn(5) + 0.2, *beam[1:])
    volume = astra.create_vol_geom(6, 7, 4, -3, 4, -3, 3, -1, 3)
    as_vectors = astra.geom_2vec(scan)
    apexes, detectors, bin_steps, row_steps = np.split(as_vectors["Vectors"], 4, axis=1)
    middle = [0.5, 0, 1]
    source = {"sources": apexes - middle} if beam[0] == "cone" else {"directions": apexes}
    y_up = sysmat.VectorGeometry(
        (4, 6, 7),
        bins=(5, 8),
        detectors=detectors - middle,
        bin_steps=bin_steps,
        row_steps=row_steps,
        **source,
    )
    expected = clipped(y_up).reshape(-1, 4, 6, 7)[:, :, ::-1].reshape(-1, 168)
    for form in (scan, as_vectors):
        assert_allclose(dense(sysmat.from_astra(form, volume)), expected, atol=1e-5)


def test_faulty_dictionaries_are_refused_by_name():
    volume = {"GridRowCount": 4, "GridColCount": 4}
    with pytest.raises(ValueError, match="sparse_matrix"):
        sysmat.from_astra({"type": "sparse_matrix"}, volume)
    with pytest.raises(ValueError, match="DetectorCount"):
        sysmat.from_astra({"type": "parallel"}, volume)
    with pytest.raises(ValueError, match=r"\(views, 6\)"):
        sysmat.from_astra({"type": "fanflat_vec", "DetectorCount": 3, "Vectors": [[0] * 5]}, volume)
