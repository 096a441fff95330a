"""Read a text file as lines, whatever its encoding and line ends, and follow its includes."""

from pathlib import Path

from .._gmsh.files import as_utf8, unix_lines


def read_text(path: Path) -> str:
    """Return the content of a file, with ``\\n`` as line end."""
    return unix_lines(as_utf8(path.read_bytes(), path)).decode()


def included(name: str, chain: tuple[Path, ...]) -> Path:
    """Find a file that the last file of ``chain`` includes, beside that file or the first."""
    name = name.strip().strip("'\"").replace("\\", "/")
    for parent in (chain[-1], chain[0]):
        if (path := parent.parent / name).is_file():
            if any(map(path.samefile, chain)):
                raise ValueError(f"{name} includes itself. Remove that line.")
            return path
    raise FileNotFoundError(
        f"{chain[-1].name} includes {name}, which is not in {chain[-1].absolute().parent}. Copy it "
        "there, or remove that line."
    )
