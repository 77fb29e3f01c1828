"""Find the data, angles, flats, darks and geometry among a container's named arrays."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from sysmat.io._angles import ANGLE_NAME, to_radians
from sysmat.io._found import PROJECTIONS, Found, check_size, frames, whole

_FLAT = re.compile(r"flat|white|bright|open_?beam|(?<![a-z])(ob|ff|i0|ref)(?![a-z])", re.I)
_DARK = re.compile(r"dark|(?<![a-z])(dc|df)(?![a-z])", re.I)
_AXES = {"theta": "views", "y": "rows", "x": "bins"}  # Data Exchange's names
# The names under which files state each length, without case or underscores; the best first.
_LENGTHS = {
    "source_to_axis": ("sourcetoaxis", "distancesourceorigin"),
    "source_to_detector": ("sourcetodetector", "distancesourcedetector"),
    "bin_size": ("binsize", "pixelsizepost", "xpixelsize", "actualpixelsizex"),
}
_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}


@dataclass(frozen=True)
class Node:
    """An array in a container. Links to one array share an `identity`.

    `check` raises if the array's values are not really there, and returns notes on them.
    """

    array: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    identity: Any = field(default_factory=object)
    check: Callable[[], list[str]] = list

    @property
    def lengths(self) -> list[int]:
        """The lengths of its axes that are longer than 1; [0] unless it holds real numbers."""
        is_real = np.dtype(self.array.dtype).kind in "iuf"
        return [length for length in self.array.shape if length != 1] if is_real else [0]

    def text(self, attribute: str) -> str:
        return _as_text(self.attributes.get(attribute, ""))


Tree = dict[str, Node]


def role_of(name: str) -> str | None:
    """Whether a name speaks of "flats" or of "darks"."""
    return "darks" if _DARK.search(name) else "flats" if _FLAT.search(name) else None


def search(tree: Tree, key: str | None, dangling: Sequence[str] = ()) -> Found:
    name = _choose_data(tree, key, dangling)
    node = tree[name]
    check_size(node.array.shape)
    found = Found(node.array, notes=node.check())
    if len(tree) > 1:
        found.notes.insert(0, f"data from {name}")
    found.named_angles = lambda key: _named_angles(tree, key, found.notes)
    homes = [other for other in tree if tree[other].identity == node.identity]

    def nearest(names: list[str]) -> list[str]:
        """Those that share the most folders with the data."""
        shared = {n: max(len(_folders(n) & _folders(home)) for home in homes) for n in names}
        return [n for n in names if shared[n] == max(shared.values())]

    axes = [_AXES.get(axis.strip()) for axis in node.text("axes").split(":")]
    keys = nearest([n for n in tree if _leaf(n) == "image_key"])
    if len(axes) == len(node.array.shape) and all(axes):
        found.layout = tuple(map(str, axes))
    elif len(node.array.shape) == 3 and (keys or re.search(r"exchange\w*/data$", name)):
        found.layout = PROJECTIONS
    _find_angles(tree, nearest, found)
    siblings = [n for n in tree if _folder(n) == _folder(name) and not role_of(_leaf(name))]
    for other in siblings:
        is_frames = tree[other].lengths[-1:] not in ([], [0]) and not ANGLE_NAME.search(
            _leaf(other)
        )
        if is_frames and (role := role_of(_leaf(other))):
            tree[other].check()
            setattr(found, role, tree[other].array)
    if keys:
        _sort_frames(whole(tree[keys[0]].array).ravel(), found)
    _find_geometry(tree, nearest, found)
    return found


def _leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _folder(name: str) -> str:
    return name.rpartition("/")[0]


def _folders(name: str) -> set[PurePosixPath]:
    return set(PurePosixPath(name).parents)


def _as_text(value: Any) -> str:
    items = np.ravel(value).tolist()
    return ":".join(i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items)


def _under(tree: Tree, key: str) -> list[str]:
    """The array of that name, or the arrays in the group or struct of that name."""
    if key.strip("/") in tree:
        return [key.strip("/")]
    wanted = "/" + key.strip("/").replace(".", "/").lower() + "/"
    return [name for name in tree if wanted in f"/{name.replace('.', '/').lower()}/"]


def _choose_data(tree: Tree, key: str | None, dangling: Sequence[str]) -> str:
    planes = [name for name, node in tree.items() if len(node.lengths) in (2, 3)]
    names = planes if key is None else [name for name in _under(tree, key) if name in planes]
    names = [name for name in names if not role_of(_leaf(name))] or (names if key else [])
    names = list({tree[name].identity: name for name in reversed(names)}.values())[::-1]
    for pattern in (r"(^|/)exchange\w*/data$", r"(sino|proj)[^/]*$"):
        names = [name for name in names if re.search(pattern, name, re.IGNORECASE)] or names
    if len(names) == 1:
        return names[0]
    listed = ", ".join(f"{name} {tuple(tree[name].array.shape)}" for name in (names or planes)[:20])
    lost = [name for name in dangling if key is None or name == key.strip("/")]
    if not names and lost:
        lost = [name for name in lost if _leaf(name) == "data"] or lost
        raise ValueError(f"it links to data in files that are missing: {', '.join(lost[:5])}")
    if not planes:
        raise ValueError("it holds no array of numbers with 2 or 3 axes")
    problem = f"it has no data named {key!r}" if key and not names else "which array is the scan?"
    raise ValueError(f"{problem} Choose with --key from {listed}".replace("' Choose", "'. Choose"))


def _read_angles(tree: Tree, name: str, notes: list[str]) -> np.ndarray:
    node = tree[name]
    return to_radians(
        whole(node.array), node.text("units") or node.text("unit") or _leaf(name), notes
    )


def _named_angles(tree: Tree, key: str, notes: list[str]) -> np.ndarray | None:
    names = [name for name in _under(tree, key) if len(tree[name].lengths) == 1]
    return _read_angles(tree, names[0], notes) if len(names) == 1 else None


def _find_angles(tree: Tree, nearest: Callable[[list[str]], list[str]], found: Found) -> None:
    names = [
        name
        for name, node in tree.items()
        if len(node.lengths) == 1
        and node.lengths != [0]
        and ANGLE_NAME.search("/".join(name.split("/")[-2 if _leaf(name) == "value" else -1 :]))
        and not role_of(_leaf(name))
    ]
    names = [name for name in names if tree[name].lengths[0] in found.data.shape] or names
    names = nearest([name for name in names if _leaf(name) == "rotation_angle"] or names)
    lists = [whole(tree[name].array).ravel() for name in names]
    if not all(np.array_equal(values, lists[0]) for values in lists):
        found.no_angles = f"its angles may be any of {', '.join(names)}"
    elif names and np.isfinite(lists[0]).all() and np.ptp(lists[0]) > 0:
        found.angle_key = names[0]
    elif names:
        found.no_angles = f"its angles in {names[0]} are all equal, or not all finite"


def _sort_frames(image_key: np.ndarray, found: Found) -> None:
    """NeXus marks each frame: 0 projection, 1 flat, 2 dark, anything else to be left out."""
    everything = found.data
    if len(image_key) != everything.shape[0]:
        raise ValueError(f"it has {everything.shape[0]} frames, but {len(image_key)} image keys")
    projections, flats, darks = (np.flatnonzero(image_key == code) for code in range(3))
    if not len(projections):
        raise ValueError("its image_key marks no frame as a projection")
    found.data = frames(everything, projections)
    found.flats = frames(everything, flats) if len(flats) else found.flats
    found.flat_places = np.searchsorted(projections, flats) - 0.5 if len(flats) else None
    found.darks = frames(everything, darks) if len(darks) else found.darks
    read = found.named_angles

    def of_projections(name: str) -> np.ndarray | None:
        angles = read(name)
        return (
            angles[projections] if angles is not None and len(angles) == len(image_key) else angles
        )

    found.named_angles = of_projections


def _find_geometry(tree: Tree, nearest: Callable[[list[str]], list[str]], found: Found) -> None:
    def single(*spellings: str) -> Node | None:
        for spelling in spellings:
            names = [n for n in tree if _leaf(n).replace("_", "") == spelling]
            if names := nearest([n for n in names if np.prod(tree[n].array.shape) == 1]):
                return tree[names[0]]
        return None

    common = single("distanceunit")
    for key, spellings in _LENGTHS.items():
        node = single(*spellings)
        if node and not node.lengths and (value := float(whole(node.array).item())) > 0:
            unit = node.text("units") or (_as_text(whole(common.array)) if common else "")
            if scale := _MILLIMETRES.get(unit.strip().lower().removesuffix("s")):
                value, found.stated["unit"] = float(f"{value * scale:.12g}"), "mm"
            found.stated[key] = value
    if single("distancesourceorigin") and len(found.data.shape) == 2:  # the Helsinki struct
        found.layout, found.values = ("views", "bins"), "integrals"
    if (node := single("center", "centre")) and not node.lengths:
        found.stated["center"] = float(whole(node.array).item())
