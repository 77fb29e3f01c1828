"""What users have stored must open in every later release. Never rewrite tests/stored."""

import shutil
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import sysmat
from truth import clipped, full_turn

STORED = Path(__file__).parents[1] / "stored/format-1"
FAN = sysmat.FanBeam(6, full_turn(8), 7, bin_size=2, source_to_axis=20, source_to_detector=40)


def test_a_cache_entry_of_format_1(cache):
    shutil.copytree(STORED / "cache", cache)
    for A in (sysmat.load(next(cache.iterdir())), sysmat.build(FAN)):
        assert (A.costs.from_cache, A.geometry) == (True, FAN)
        assert_allclose(A.tocsr().toarray(), clipped(FAN), atol=1e-6)


def test_a_simulation_and_its_record_of_format_1():
    assert sysmat.io.load_geometry(STORED / "scan.npy.toml") == FAN
    scan = sysmat.io.read(STORED / "scan.npy")
    assert scan.geometry() == FAN
    assert_allclose(scan.correct().sinogram[0], np.load(STORED / "scan.npy"))
