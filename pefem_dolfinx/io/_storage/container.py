"""The HDF5 container of a saved part: its version, and documents of plain data with arrays.

``docs/reference/files.md`` describes the format. Nothing here is collective.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .replacing import replacing

FORMAT = "pefem_dolfinx"
VERSION = 2

_INLINE = 256  # an array with more entries than this is a dataset of its own


@contextmanager
def writing(path: Path) -> Iterator[Any]:
    """Yield a new HDF5 file, which replaces ``path`` once it is complete."""
    import h5py  # slow to import

    # From this version of its format on, HDF5 keeps checksums of its own structures.
    with replacing(path) as temporary, h5py.File(temporary, "w", libver=("v108", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        yield file


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Yield a saved file, and turn any failure to read it into an error that names the cause."""
    import h5py

    path.open("rb").close()  # Python's own errors for a missing file are the clearest
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_version(path, file.attrs)
            yield file
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path.name} is truncated or damaged, or io.save did not write it ({error}). Copy it "
            "again, or save the part again."
        ) from None


def _check_version(path: Path, attributes: Any) -> None:
    if attributes.get("format") != FORMAT.encode():
        raise ValueError(
            f"{path.name} is an HDF5 file, but io.save did not write it. For the mesh of an XDMF "
            "file, use dolfinx.io.XDMFFile."
        )
    if (version := int(attributes["version"])) > VERSION:
        raise ValueError(
            f"{path.name} has version {version} of the format, and this pefem_dolfinx reads the "
            f"versions up to {VERSION}. Upgrade pefem_dolfinx."
        )


def write_document(group: Any, document: object) -> None:
    """Write nested dicts and lists of numbers, text and arrays into an empty HDF5 group."""

    def encoded(item: Array | np.generic) -> object:
        if isinstance(item, np.generic):
            return item.item()
        if item.size <= _INLINE and item.dtype.kind != "c":
            return {"$array": item.ravel().tolist(), "dtype": item.dtype.name, "shape": item.shape}
        name = str(len(group))
        _write_array(group, name, item)
        return {"$dataset": name}

    text = json.dumps(document, default=encoded)
    _write_array(group, "json", np.frombuffer(text.encode(), dtype=np.uint8))


def read_document(group: Any) -> Any:
    """Read what :func:`write_document` has written."""

    def decoded(item: dict[str, Any]) -> object:
        if "$array" in item:
            return np.array(item["$array"], dtype=item["dtype"]).reshape(item["shape"])
        return group[item["$dataset"]][...] if "$dataset" in item else item

    return json.loads(group["json"][...].tobytes(), object_hook=decoded)


def _write_array(group: Any, name: str, array: Array) -> None:
    # Compressing real numbers is slow and gains little.
    packing = {"compression": "gzip", "shuffle": True} if array.dtype.kind in "iu" else {}
    group.create_dataset(name, data=array, fletcher32=True, **packing)
