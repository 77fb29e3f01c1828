"""The examples, shell completion, and what a notebook shows."""

import base64
import io
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import solvers
import sysmat
from sysmat._matrix.methods import NAMES
from truth import build, full_turn

EXAMPLES = Path(__file__).parents[2] / "scripts/examples"
CONE = sysmat.ConeBeam(
    (12, 16, 16), full_turn(20), (12, 16), source_to_axis=50, source_to_detector=100, bin_size=2
)


@pytest.mark.parametrize(
    ("name", "library"),
    [("unrolled_network", "torch"), ("plug_and_play", "skimage"), ("with_pylops", "pylops")],
)
def test_an_example_beats_fbp(name, library, capsys):
    pytest.importorskip(library)
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    fbp, own = map(float, re.findall(r"error ([\d.]+)", capsys.readouterr().out))
    assert own < 0.7 * fbp


@pytest.mark.parametrize(
    ("line", "expected"),
    [("recon --method ", NAMES), ("compare --methods line,f", ["line,fourier"])],
)
def test_the_shell_completes_methods(line, expected):
    words = {"COMP_WORDS": f"sysmat {line}", "COMP_CWORD": "3", "_SYSMAT_COMPLETE": "bash_complete"}
    command = [sys.executable, "-m", "sysmat_cli"]
    printed = subprocess.check_output(command, env=os.environ | words, text=True)
    assert sorted(printed.replace("plain,", "").split()) == sorted(expected)


def test_things_show_themselves():
    A, data = build(CONE), sysmat.phantoms.ball(4).sinogram(CONE)
    assert "source_to_axis" in CONE._repr_html_()
    assert "<svg" in CONE._repr_html_()
    assert f"{A.nnz:,}" in A._repr_html_()
    np.save("<b>.npy", data)
    for result in (solvers.cgls(A, data, 3), solvers.reconstruct("<b>.npy", geometry=CONE)):
        assert np.asarray(result) is result.image
        png = base64.b64decode(re.search(r"base64,([^\"]*)", result._repr_html_())[1])
        assert Image.open(io.BytesIO(png)).size == (3 * 16, 16)
    assert "&lt;b&gt;.npy" in result._repr_html_()


def test_the_preview_of_a_volume_shows_three_planes():
    volume = np.zeros((10, 20, 30))
    volume[5, 2, 3] = volume[1, 10, 4] = volume[8, 6, 15] = 1
    sysmat.io.write("out.png", volume)
    spots = np.argwhere(np.array(Image.open("out.png")))
    assert spots.tolist() == [[2, 3], [5 + 1, 30 + 4], [5 + 8, 60 + 6]]
