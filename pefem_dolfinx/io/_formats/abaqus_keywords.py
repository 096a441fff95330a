"""Split an Abaqus or CalculiX input file at its keywords."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from .text import included, read_text
from .with_meshio import reading

_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.M)
_INCLUDE = re.compile(r"^[ \t]*\*[ \t]*INCLUDE[ \t]*,\s*INPUT[ \t]*=(.*)", re.I | re.M)
# A keyword's line goes on after a comma, if the next line has a parameter.
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=\s*[A-Za-z][\w ]*=)\s*)*.*)", re.M)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


class Keyword(NamedTuple):
    """A keyword and its parameters, named in upper case without blanks, and its lines of data."""

    name: str
    parameters: dict[str, str]
    lines: list[str]

    def required(self, parameter: str) -> str:
        """Return the value of a parameter that the keyword must have."""
        if not self.parameters.get(parameter):
            raise ValueError(f"A line *{self.name} lacks its {parameter}=. Export the mesh again.")
        return self.parameters[parameter]

    def numbers(self, dtype: type = np.int64) -> Array:
        """Return all the data, which must be numbers, in one flat array."""
        with reading(f"data of *{self.name}"):
            return np.array(" ".join(self.lines).replace(",", " ").split(), dtype=dtype)


def keywords(path: Path) -> Iterator[Keyword]:
    """Yield the keywords of a file and of the files that it includes."""
    parts = _KEYWORD.split(_with_includes((path,)))
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        name, *others = fields(line) or [""]
        pairs = (other.partition("=") for other in others)
        parameters = {_word(key): value.strip().strip('"').strip() for key, _, value in pairs}
        name = _word(name)
        if name in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = _with_includes((path, included(parameters["INPUT"], (path,))))
        yield Keyword(name, parameters, [row for row in map(str.strip, data.split("\n")) if row])


def fields(line: str) -> list[str]:
    """Split a line at its commas, except for those in quotes. Empty fields are dropped."""
    return [field.strip() for field in _FIELD.findall(line) if field.strip()]


def _word(name: str) -> str:
    """Return the name of a keyword or a parameter, in which blanks and case have no meaning."""
    return "".join(name.upper().split())


def _with_includes(chain: tuple[Path, ...]) -> str:
    """Return the text of the last file of ``chain``, with its includes and without comments."""

    def content(match: re.Match[str]) -> str:
        return _with_includes((*chain, included(match[1].strip().rstrip(","), chain)))

    return _INCLUDE.sub(content, _COMMENT.sub("", read_text(chain[-1])))
