"""Check a user's file, and give gmsh a copy with a normalised encoding and name."""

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
# Patterns for the start and the end of a complete file of each format. They are checked because
# gmsh runs any unrecognised file as a script, and OpenCASCADE can loop forever on a truncated one.
_MARKS = {
    "step": (rb"ISO-10303-21", rb"END-ISO-10303-21"),
    "iges": (rb"(?m)^.{72}[SG] *0*1\s*$", rb"(?m)^S.{71}T[ 0]*1"),
    "brep": (rb"CASCADE Topology", rb"\*\s*\n\s*\n[-+ie]\d+ \d+\s+(0\s*)?\Z"),
    "msh": (rb"\A\$MeshFormat", rb"\$End\w+\s*\Z"),
}
_SECTION = re.compile(rb"\$(\w+)\s.*?\$End\1\b\s*", re.DOTALL)  # of a .msh file


def cad_format(path: FilePath) -> str:
    """Return the format of a CAD file, from its extension."""
    suffix = Path(path).suffix.lower()
    if suffix in CAD:
        return CAD[suffix]
    if suffix == ".msh":
        raise ValueError(f"{path} is a mesh, not CAD. Read it with read_from_msh.")
    if suffix in (".inp", ".med", ".bdf", ".nas", ".unv", ".xdmf", ".vtu"):
        raise ValueError(f"{path} is a mesh, not CAD. Read it with read_mesh.")
    if suffix in (".stl", ".obj", ".ply"):
        raise ValueError(
            f"{path} contains triangles with no smooth surface behind them (STL and the like are "
            "not CAD). Export the part as STEP, or mesh it and use TrueBoundary.from_mesh."
        )
    raise ValueError(
        f"{path} is not a known CAD file. Use a STEP, IGES, BREP or .geo file, with one of the "
        f"extensions {', '.join(CAD)}."
    )


def existing(path: FilePath) -> Path:
    """Return the path of a user's file, which must exist."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source.absolute()}. Check the path.")
    return source


@contextmanager
def clean_copy(path: FilePath, kind: str, *, compounds: bool = True) -> Iterator[str]:
    """Check a file, and yield the path of a version that gmsh can read.

    That version has an encoding, line ends and an extension that gmsh accepts. The scripts that a
    ``.geo`` script includes are converted too. If ``compounds`` is false, their ``Compound``
    statements are removed.
    """
    source = existing(path)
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
    """Return the path of a script with the content ``data``: the original, or a changed copy.

    A copy is placed in a temporary folder, with links to the files next to the original.
    """

    def path_for(name: str) -> str:
        if script := _included(source, name, parents):
            content = _cleaned(script.read_bytes(), "geo", script)
            copy = _script_copy(script, content, folders, compounds, (*parents, source))
            return name if copy == str(script) else copy
        return name

    text = rewritten(data.decode(), path_for, compounds=compounds)
    if text.encode() == source.read_bytes():
        return str(source)  # unchanged, so its relative Include and Merge paths work
    folder = Path(folders.enter_context(tempfile.TemporaryDirectory()))
    text = anchored(text, source.parent)
    (copy := folder / f"{source.stem}.geo").write_bytes(text.encode())
    for sibling in source.parent.iterdir():
        if not (link := folder / sibling.name).exists():
            link.symlink_to(sibling)
    return str(copy)


def script_commands(path: FilePath, parents: tuple[Path, ...] = ()) -> Iterator[tuple[str, str]]:
    """Yield the :func:`commands` of a script and of the scripts that it includes."""
    source = Path(path).expanduser().absolute()
    # Commands are ASCII, and clean_copy has already warned about the encoding.
    text = without_utf16(source.read_bytes()).decode(errors="replace")
    for kind, words in commands(text.replace("\r", "\n")):
        if kind != "file":
            yield kind, words
        elif script := _included(source, words, parents):
            yield from script_commands(script, (*parents, source))


def _included(source: Path, name: str, parents: tuple[Path, ...]) -> Path | None:
    """Return the path of an included script, or ``None`` if it is missing or forms a cycle."""
    path = source.parent / name
    if not path.is_file() or any(map(path.samefile, (source, *parents))):
        return None
    return path


def without_utf16(data: bytes) -> bytes:
    """Convert UTF-16 to UTF-8, and remove any byte-order mark. UTF-16 may lack its mark."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    elif b"\0" in data[:2] and data[:2] != b"\0\0":
        data = data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _with_format_first(data: bytes) -> bytes:
    """Move the sections before ``$MeshFormat`` behind it, and drop the comments among them.

    gmsh recognises a mesh by its first line.
    """
    data = data.lstrip()
    leading: list[bytes] = []
    position = 0
    while section := _SECTION.match(data, position):
        position = section.end()
        if section[1] == b"MeshFormat":
            return b"".join([section[0], *leading, data[position:]]) if section.start() else data
        if section[1] != b"Comments":
            leading.append(section[0])
    return data


def _cleaned(data: bytes, kind: str, source: Path) -> bytes:
    """Convert text to an encoding and line ends that gmsh reads. Binary data is not changed."""
    data = without_utf16(data)
    if kind == "msh":
        data = _with_format_first(data)
        if re.match(rb"\$MeshFormat\s+\S+\s+1\s", data):  # binary
            return data
    if kind in ("msh", "geo"):
        data = as_utf8(data, source)
    if kind == "geo" and data.count(b"\r") == data.count(b"\r\n"):
        return data  # gmsh's parser takes CRLF
    return unix_lines(data)


def as_utf8(data: bytes, source: Path) -> bytes:
    """Convert the text of a file to UTF-8."""
    data = without_utf16(data)
    try:
        data.decode()
    except UnicodeDecodeError:
        logger.warning("%s is not UTF-8; its group names are read as Windows-1252.", source)
        return data.decode("cp1252", errors="replace").encode()
    return data


def unix_lines(data: bytes) -> bytes:
    """Convert the line ends of Windows and of old Macs, and drop the end mark of DOS."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
