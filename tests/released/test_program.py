"""A program written against a release keeps working, and keeps its values."""

import json
from pathlib import Path

import pytest

from released import first_release

STORED = Path(__file__).parents[1] / "stored/format-1"


def agrees(found, expected):
    if isinstance(expected, dict):
        close = pytest.approx([expected["norm"], *expected["sums"]], abs=1e-4 * expected["norm"])
        return found["shape"] == expected["shape"] and [found["norm"], *found["sums"]] == close
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(agrees, found, expected))
    return found == (pytest.approx(expected, rel=1e-3) if isinstance(expected, float) else expected)


@pytest.mark.filterwarnings("ignore:clipped")
@pytest.mark.parametrize("part", first_release.PARTS, ids=lambda part: part.__name__)
def test_the_first_release(part):
    expected = json.loads((STORED / "program.json").read_text())[part.__name__]
    found = {name: first_release.digest(value) for name, value in part()}
    changed = [name for name in expected if not agrees(found[name], expected[name])]
    assert {name: found[name] for name in changed} == {name: expected[name] for name in changed}
