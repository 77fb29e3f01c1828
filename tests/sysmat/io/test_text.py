"""Angle lists, text sinograms and geometry files, as people save and type them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sysmat
from sysmat import io
from truth import draw_plane, draw_volume, half_turn, seeds

DEGREES = [-12.5, 0, 45.25, 100]
TABLE = np.array([[0, 1.5, 2.25, 0], [0, -0.125, 1000, 0], [0, 7, 3.5, 0]])


def angles_in(text, views=4):
    Path("angles.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return np.rad2deg(io.read(np.zeros((views, 9)), angles="angles.txt").angles)


def table_in(text, **options):
    Path("scan.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    scan = io.read(
        "scan.csv", values="integrals", **{"angles": "0:180", "layout": "views,bins"} | options
    )
    return scan.correct().sinogram[0]


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]),
    marks=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
            ("\t", "."),
            ("\t", ","),
            (" ", "."),
            ("   ", ","),
            ("|", "."),
        ]
    ),
    title=st.sampled_from([[], ["Messung für Probe 7"], ["# made on 2020-01-01", ""], ["sep=;"]]),
    header=st.booleans(),
    quoted=st.booleans(),
)
def test_any_way_of_saving(encoding, end, marks, title, header, quoted):
    separator, decimal = marks

    def save(rows, names):
        cell = '"{:g}"' if quoted else "{:g}"
        lines = [
            separator.join(cell.format(value).replace(".", decimal) for value in row)
            for row in rows
        ]
        return end.join([*title, *[separator.join(names)] * header, *lines, ""]).encode(encoding)

    assert_allclose(table_in(save(TABLE, "ABCD")), TABLE)
    assert_allclose(angles_in(save(np.c_[DEGREES], ["ANGLE"])), DEGREES)
    assert_allclose(angles_in(save([DEGREES], ["Theta"])), DEGREES)


@pytest.mark.parametrize(
    "text",
    [
        "−12.5°\n0°\n45.25°\n100°",
        "[-12.5, 0, 45.25, 1E2]",
        "2020-01-31 12:00:00\n－１２．５\n0\n45.25\n100",
        "angle,note\n-12.5,ok\n0,ok\n45.25,late\n100,ok",
        "-12.5,\n0,\n45.25,\n+100,\n,\n",
        "index,angle\n0,-12.5\n1,0\n2,45.25\n3,100",
        "1 -12.5\n2 0\n3 45.25\n4 100 # the last",
        "file;dose;Tilt (deg)\na.tif;3;-12,5\nb.tif;3;0\nc.tif;3;45,25\nd.tif;3;100",
        "angle [rad]\n" + "\n".join(map(str, np.deg2rad(DEGREES))),
        "\n".join(map(str, np.deg2rad(DEGREES))),
    ],
)
def test_ways_of_typing_angles(text):
    assert_allclose(angles_in(text), DEGREES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("angle\n(12.5)\n0\n1\n2\n3", "line 2"),
        ("0\n10\nabc\n30", "line 3 has 'abc'"),
        ("0\n10\n#N/A\n20\n30", "line 3"),
        ("0\nnan\n20\n30", "not finite"),
        ("0,0\n1,45\n2,90\n3,135", "two columns or have a decimal comma"),
        ("5 10\n7 20\n8 30\n9 40", "several columns"),
        ("0\n10\n20", "3 angles"),
    ],
)
def test_doubtful_angles_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        angles_in(text)


def test_indices_and_angles_in_a_table():
    rows = [",".join(map(str, row)) for row in TABLE]
    assert_allclose(
        table_in(",0,1,2,3\n" + "\n".join(f"{k},{row}" for k, row in enumerate(rows))), TABLE
    )
    assert_allclose(table_in("0,1,2,3\n" + "\n".join(rows)), TABLE)
    text = "angle,a,b,c,d\n" + "\n".join(f"{60 * k},{row}" for k, row in enumerate(rows))
    assert_allclose(table_in(text, angles=None, layout=None), TABLE)
    assert_allclose(io.read("scan.csv", values="integrals").angles, half_turn(3))


def test_thousands():
    assert_allclose(table_in("1,234.5;2\n3;4"), [[1234.5, 2], [3, 4]])
    assert_allclose(table_in("1.234,5;2\n3;4"), [[1234.5, 2], [3, 4]])
    with pytest.raises(ValueError, match="decimals or thousands"):
        table_in("1,234;2\n3;4")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n7,8", "line 3 has 2 cells"),
        ("1,2,3\n4,,6", "line 2 has ''"),
        ("1,n/a,3\n4,5,6", "line 1 has 'n/a'"),
    ],
)
def test_a_hole_in_a_table_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        table_in(text)


@given(seeds, st.sampled_from([draw_plane, draw_volume]))
def test_a_saved_geometry_comes_back_bit_for_bit(seed, draw):
    io.save_geometry("g.toml", draw(seed))
    assert io.load_geometry("g.toml") == draw(seed)


TYPED = (
    'type = "fan"\nangles = "0:360"\nviews = 8\nbins = 10\nbin_size = 0.5\nsource_to_axis = '
    "20\nsource_to_detector = 40\n"
)


@pytest.mark.parametrize(
    "content",
    [
        TYPED.encode("utf-16"),
        TYPED.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("My scanner\n[Geometry]\n" + TYPED.upper()).encode(),
        TYPED.replace("0.5", "0,5").replace('"', "").replace("_", "-").encode(),
        TYPED.replace('"fan"', "“FanBeam”").replace("0.5", ".5  # mm").encode(),
    ],
)
def test_ways_of_typing_a_geometry(content):
    Path("g.toml").write_bytes(content)
    assert io.load_geometry("g.toml") == sysmat.FanBeam(
        10,
        2 * half_turn(8),
        10,
        pixel_size=0.25,
        bin_size=0.5,
        source_to_axis=20,
        source_to_detector=40,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TYPED + "centre = 4", "'centre'; did you mean 'center'"),
        (TYPED.replace("views = 8", ""), "lacks views"),
        (TYPED + "BINS = 3", "twice"),
        (TYPED.replace("fan", "parallel"), "has no source_to"),
        (TYPED + "pixel_size = [1", "g.toml"),
        ("format = 99\n" + TYPED, "later sysmat"),
        ("", "states no geometry"),
    ],
)
def test_a_faulty_geometry_file(text, message):
    Path("g.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        io.load_geometry("g.toml")
