"""Check a user's file, and hand gmsh a clean copy of it."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._support.reporting import logger
from .._geo.scripts import anchored, commands, rewritten

FilePath = str | os.PathLike[str]

CAD = {
    ".step": "step",
    ".stp": "step",
    ".iges": "iges",
    ".igs": "iges",
    ".brep": "brep",
    ".brp": "brep",
    ".geo": "geo",
    ".geo_unrolled": "geo",
}
# What a whole file of each format begins and ends with. gmsh runs a file that it does not
# recognise as a script, and OpenCASCADE can loop forever on one that is cut off.
_MARKS = {
    "step": (rb"ISO-10303-21", rb"END-ISO-10303-21"),
    "iges": (rb"(?m)^.{72}[SG] *0*1\s*$", rb"(?m)^S.{71}T[ 0]*1"),
    "brep": (rb"CASCADE Topology", rb"\*\s*\n\s*\n[-+ie]\d+ \d+\s+(0\s*)?\Z"),
    "msh": (rb"\A\$MeshFormat", rb"\$End\w+\s*\Z"),
}


def cad_format(path: FilePath) -> str:
    """The format of a CAD file, from its extension."""
    suffix = Path(path).suffix.lower()
    if suffix in CAD:
        return CAD[suffix]
    if suffix == ".msh":
        raise ValueError(f"{path} is a mesh, not CAD. Read it with read_from_msh.")
    if suffix in (".stl", ".obj", ".ply"):
        raise ValueError(
            f"{path} holds triangles with no smooth surface behind them (STL and the like are not "
            "CAD). Export the part as STEP, or mesh it and use TrueBoundary.from_mesh."
        )
    raise ValueError(f"{path} is not a known CAD file. Use STEP, IGES, BREP or .geo: {list(CAD)}.")


@contextmanager
def clean_copy(path: FilePath, kind: str, *, compounds: bool = True) -> Iterator[str]:
    """The file in UTF-8 with plain line ends, under a name that gmsh knows.

    So are the scripts that a script includes. They lose their compounds unless ``compounds``.
    """
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source.absolute()}. Check the path.")
    data = _cleaned(source.read_bytes(), kind, source)
    if not data.strip():
        raise ValueError(f"{source} is empty. Export or copy it again.")
    if kind in _MARKS:
        first, last = _MARKS[kind]
        if not re.search(first, data[:4096]):
            raise ValueError(f"{source} is not in the {kind.upper()} format. Export it again.")
        if not re.search(last, data[-4096:]):
            raise ValueError(f"{source} is truncated: its end is missing. Export or copy it again.")
    with ExitStack() as folders:
        if kind == "geo":
            yield _script_copy(source.absolute(), data, folders, compounds, ())
        else:
            copy = Path(folders.enter_context(tempfile.TemporaryDirectory())) / f"input.{kind}"
            copy.write_bytes(data)
            yield str(copy)


def _script_copy(
    source: Path, data: bytes, folders: ExitStack, compounds: bool, parents: tuple[Path, ...]
) -> str:
    """The path of a script with the content ``data``, among the files that it may refer to."""

    def path_for(name: str) -> str:
        if script := _included(source, name, parents):
            content = _cleaned(script.read_bytes(), "geo", script)
            copy = _script_copy(script, content, folders, compounds, (*parents, source))
            return name if copy == str(script) else copy
        return name

    text = rewritten(data.decode(), path_for, compounds=compounds)
    if text.encode() == source.read_bytes():
        return str(source)  # where its Include and Merge commands expect it
    folder = Path(folders.enter_context(tempfile.TemporaryDirectory()))
    text = anchored(text, source.parent)
    (copy := folder / f"{source.stem}.geo").write_bytes(text.encode())
    for sibling in source.parent.iterdir():
        if not (link := folder / sibling.name).exists():
            link.symlink_to(sibling)
    return str(copy)


def script_commands(path: FilePath, parents: tuple[Path, ...] = ()) -> Iterator[tuple[str, str]]:
    """The :func:`commands` of a script, with those of the scripts that it includes."""
    source = Path(path).expanduser().absolute()
    # Commands are ASCII, and the warning about the encoding has been given.
    text = _without_utf16(source.read_bytes()).decode(errors="replace")
    for kind, words in commands(text.replace("\r", "\n")):
        if kind != "file":
            yield kind, words
        elif script := _included(source, words, parents):
            yield from script_commands(script, (*parents, source))


def _included(source: Path, name: str, parents: tuple[Path, ...]) -> Path | None:
    """The script that another names, unless it is missing or is being read already."""
    path = source.parent / name
    if not path.is_file() or any(map(path.samefile, (source, *parents))):
        return None
    return path


def _without_utf16(data: bytes) -> bytes:
    """UTF-16, with or without its mark, as UTF-8. Other bytes only lose a byte-order mark."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    elif b"\0" in data[:2] and data[:2] != b"\0\0":
        data = data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _cleaned(data: bytes, kind: str, source: Path) -> bytes:
    """A file's content with an encoding and line ends that gmsh reads. Binary stays as it is."""
    data = _without_utf16(data)
    if kind == "msh":
        data = data.lstrip()
        if re.match(rb"\$MeshFormat\s+\S+\s+1\s", data):  # binary
            return data
    if kind in ("msh", "geo") and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            logger.warning("%s is not UTF-8; its group names are read as Windows-1252.", source)
            data = data.decode("cp1252", errors="replace").encode()
    if kind == "geo" and data.count(b"\r") == data.count(b"\r\n"):
        return data  # gmsh's parser takes CRLF
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
