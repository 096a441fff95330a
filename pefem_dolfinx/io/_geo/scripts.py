"""Read and rewrite the few statements of a ``.geo`` script that gmsh's API does not tell of."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

# Comments and strings are matched too, so that what is inside them is passed over.
_STATEMENT = re.compile(
    r"""
      //[^\n]* | /\*.*?\*/
    | \b(?: Include | Merge (?= [^;]* \.geo" ) ) \s* \(? \s* "(?P<file>[^"]*)" \s* \)? \s* ;
    | \b(?P<compound> Compound \s+ (?:Curve|Line|Surface) \s* \{ [^;]* \} \s* ; )
    | \b(?P<command>
          (?:Refine|Relocate|Transform|Adapt)Mesh\b | OptimizeMesh \s* "[^"]*"
        | Plugin \s* \( \s* (?:Crack|Invisible|BoundaryLayer) \s* \) (?= \s* \. \s* Run)
        | Coherence \s+ Mesh\b | CreateGeometry\b | Include\b
      )
    | "(?P<string>[^"]*)"
    """,
    re.VERBOSE | re.DOTALL,
)


def commands(text: str) -> Iterator[tuple[str, str]]:
    """In order, ``("file", name)``, ``("compound", statement)`` and ``("command", words)``.

    The commands are those that change a finished mesh, ``CreateGeometry``, and an ``Include``
    whose file name is computed.
    """
    for found in _STATEMENT.finditer(text):
        if found.lastgroup in ("file", "compound", "command"):
            yield found.lastgroup, " ".join(found[found.lastgroup].split())


def rewritten(text: str, path_for: Callable[[str], str], *, compounds: bool) -> str:
    """The script with other file names, and perhaps without its compounds.

    Args:
        text: The script.
        path_for: Gives the new name of an included script.
        compounds: Whether the ``Compound`` statements stay.
    """

    def replacement(found: re.Match[str]) -> str:
        if found["compound"] and not compounds:
            return "\n" * found[0].count("\n")  # gmsh's errors keep their line numbers
        if name := found["file"]:
            return found[0].replace(f'"{name}"', f'"{path_for(name)}"')
        return found[0]

    return _STATEMENT.sub(replacement, text)


def anchored(text: str, folder: Path) -> str:
    """The script for use in another folder: its paths that begin with ``../`` are absolute."""
    return text.replace('"../', f'"{folder}/../')
