"""Files of many named arrays: HDF5, MATLAB, .npz and zarr. Each is listed as a flat tree."""

import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sysmat._runtime.memory import require_memory
from sysmat.io._formats.arrays import npy_header
from sysmat.io._formats.search import Node, Tree, search
from sysmat.io._found import Found, Index, Lazy, check_size, whole


def read_hdf5(path: Path, key: str | None) -> Found:
    import h5py

    dangling: list[str] = []
    tree = dict(_hdf5_nodes(h5py.File(path, "r"), "", dangling, set()))
    return search(tree, key, dangling)


def _hdf5_nodes(
    group: Any, prefix: str, dangling: list[str], seen: set[Any]
) -> Iterator[tuple[str, Node]]:
    import h5py

    for name in group:
        try:
            member = group[name]
        except (KeyError, OSError, RuntimeError):
            dangling.append(prefix + name)
            continue
        if isinstance(member, h5py.Group) and member not in seen:
            seen.add(member)
            yield from _hdf5_nodes(member, f"{prefix}{name}/", dangling, seen)
        elif isinstance(member, h5py.Dataset) and member.shape is not None:
            check = functools.partial(_check_stored, member)
            yield prefix + name, Node(member, member.attrs, member.id, check)


def _check_stored(dataset: Any) -> list[str]:
    """HDF5 reads what is not there as zeros."""
    import h5py

    if dataset.is_virtual:
        home = Path(dataset.file.filename).parent
        for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (home / name).exists() and not (home / Path(name).name).exists():
                raise ValueError(f"{dataset.name} is kept in {name}, which is missing")
    elif not dataset.external and dataset.id.get_storage_size() == 0:
        raise ValueError(f"{dataset.name} was never written")
    settings = dataset.id.get_create_plist()
    for place in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(settings.get_filter(place)[0]):
            import hdf5plugin  # noqa: F401  (registers the filters of fast detectors)
    return []


def read_matlab(path: Path, key: str | None) -> Found:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        nodes = _hdf5_nodes(h5py.File(path, "r"), "", [], set())
        return search({n: _from_matlab(node) for n, node in nodes if not n.startswith("#")}, key)
    for _, shape, kind in scipy.io.whosmat(path):
        if 0 not in shape and kind != "sparse":
            require_memory(8.0 * np.prod(shape, dtype=float), f"an array of shape {shape}")
    variables = scipy.io.loadmat(path, simplify_cells=True)
    return search(dict(_struct_nodes(variables, "")), key)


def _struct_nodes(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Node]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _struct_nodes(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | float | int | str) and not name.startswith("__"):
            yield prefix + name, Node(np.asarray(value))


def _from_matlab(node: Node) -> Node:
    """Version 7.3 keeps axes in reverse, and text as 16-bit numbers."""
    stored = node.array
    if node.text("MATLAB_class") == "char":
        return Node(np.array("".join(map(chr, whole(stored).ravel()))))
    reverse = Lazy(stored.shape[::-1], stored.dtype, lambda index: stored[index[::-1]].T)
    return Node(reverse, check=node.check)


def read_npz(path: Path, key: str | None) -> Found:
    tree: Tree = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, _, dtype = npy_header(member)
                if not dtype.hasobject:
                    tree[name.removesuffix(".npy")] = Node(_npz_member(path, name, shape, dtype))
                elif len(archive.namelist()) == 1:
                    raise ValueError("it holds pickled objects, which are never loaded")
    return search(tree, key)


def _npz_member(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Lazy:
    @functools.cache
    def load() -> np.ndarray:
        check_size(shape, dtype.itemsize)
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def read(index: Index) -> np.ndarray:
        return load()[index]

    return Lazy(shape, dtype, read)


def read_zarr(path: Path, key: str | None) -> Found:
    import zarr

    root = zarr.open(path, mode="r")
    members = root.members(max_depth=None) if isinstance(root, zarr.Group) else [("data", root)]
    tree = {
        name: Node(array, array.attrs, check=functools.partial(_check_chunks, array))
        for name, array in members
        if isinstance(array, zarr.Array) and not _uses_pickle(array)
    }
    return search(tree, key)


def _uses_pickle(array: Any) -> bool:
    metadata = {k: v for k, v in array.metadata.to_dict().items() if k != "attributes"}
    return "pickle" in str(metadata).lower()


def _check_chunks(array: Any) -> list[str]:
    """zarr reads a lost chunk as its fill value, which is also how it keeps a uniform one."""
    if not (present := array.nchunks_initialized):
        raise ValueError("its array has no chunks")
    absent = array.nchunks - present
    return [f"{absent} chunks are absent, and read as {array.fill_value}"] if absent > 0 else []
