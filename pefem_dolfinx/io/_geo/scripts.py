"""Find and rewrite the few statements of a ``.geo`` script that gmsh's API does not expose."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

# Comments and strings are matched too, so that their contents are skipped.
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
    | \b(?P<sizes> Transfinite\b | Layers \s* \{ | Mesh\.(?:\w+FromCurvature|Min\w+)\b )
    | "(?P<string>[^"]*)"
    """,
    re.VERBOSE | re.DOTALL,
)


def commands(text: str) -> Iterator[tuple[str, str]]:
    """Yield the statements of a script that matter to the reader, in order.

    Each is ``("file", name)`` for an included script, ``("compound", statement)``,
    ``("sizes", words)`` for a statement that decides numbers of cells, or
    ``("command", words)``. The commands are those that change a finished mesh, ``CreateGeometry``,
    and an ``Include`` whose file name is computed.
    """
    for found in _STATEMENT.finditer(text):
        if found.lastgroup in ("file", "compound", "sizes", "command"):
            yield found.lastgroup, " ".join(found[found.lastgroup].split())


def rewritten(text: str, path_for: Callable[[str], str], *, compounds: bool) -> str:
    """Return the script with new paths for its included scripts, and optionally no compounds.

    Args:
        text: The script.
        path_for: Returns the new path of an included script.
        compounds: Whether to keep the ``Compound`` statements.
    """

    def replacement(found: re.Match[str]) -> str:
        if found["compound"] and not compounds:
            return "\n" * found[0].count("\n")  # gmsh's errors keep their line numbers
        if name := found["file"]:
            return found[0].replace(f'"{name}"', f'"{path_for(name)}"')
        return found[0]

    return _STATEMENT.sub(replacement, text)


def anchored(text: str, folder: Path) -> str:
    """Make the script's paths that begin with ``../`` absolute, so that it runs in any folder."""
    return text.replace('"../', f'"{folder}/../')
