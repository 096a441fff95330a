"""List the bodies of a STEP file with their names.

gmsh labels only the solids that are a whole product, and imports no name of a body.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_SOLIDS = "MANIFOLD_SOLID_BREP", "BREP_WITH_VOIDS", "FACETED_BREP"
_INSTANCE = "NEXT_ASSEMBLY_USAGE_OCCURRENCE"
_RECORD = re.compile(
    rf"""
    \#(\d+) \s* = \s*
    ( PRODUCT (?:_DEFINITION\w*)? | \w*SHAPE_(?:DEFINITION_)?REPRESENTATION\w*
    | {_INSTANCE} | {"|".join(_SOLIDS)} )
    \s* \( ( (?: '[^']*+' | /\*.*?\*/ | [^';] )*+ ) ;
    """,
    re.VERBOSE,
)
_TOKEN = re.compile(r"/\*.*?\*/|'((?:[^']|'')*+)'|#(\d+)")
_ESCAPE = re.compile(
    r"\\X([24])\\((?:[0-9A-F]{4})*)\\X0\\|\\X\\([0-9A-F]{2})|\\S\\([ -~])|\\(\\)", re.IGNORECASE
)


class Record(NamedTuple):
    """An entity of the file: its type, its strings, and the numbers of those that it refers to."""

    kind: str
    strings: list[str]
    links: list[int]


class Body(NamedTuple):
    """One instance of a body.

    Attributes:
        path: The names of the products and the instances, in turn, down to the body's product.
        name: The body's own name.
        is_alone: Whether its product consists of this body only.
    """

    path: tuple[str, ...]
    name: str
    is_alone: bool


def bodies_in(path: str) -> Iterator[Body]:
    """Yield the bodies of a file, in the order in which OpenCASCADE makes solids of them."""
    records = _records(Path(path).read_bytes())
    bodies = _bodies(records)
    instances = defaultdict(list)
    for record in records.values():
        if record.kind == _INSTANCE and len(record.links) == 2:
            instances[record.links[0]].append(record)

    def below(definition: int, above: tuple[str, ...], seen: set[int]) -> Iterator[Body]:
        names = *above, _product_name(records, definition)
        for instance in instances.get(definition, ()):
            if (child := instance.links[1]) not in seen:
                yield from below(child, (*names, _name(instance, 1, 2)), seen | {child})
        own = bodies.get(definition, [])
        yield from (
            Body(names, name, len(own) == 1 and definition not in instances) for name in own
        )

    used = {instance.links[1] for listed in instances.values() for instance in listed}
    for number in records:
        if number not in used and (number in bodies or number in instances):
            yield from below(number, (), {number})


def _bodies(records: dict[int, Record]) -> dict[int, list[str]]:
    """Return the names of the bodies, by the number of their product's definition."""
    related = defaultdict(list)
    for record in records.values():
        if record.kind == "SHAPE_REPRESENTATION_RELATIONSHIP" and len(record.links) == 2:
            related[record.links[0]].append(record.links[1])
            related[record.links[1]].append(record.links[0])
    found: dict[int, list[str]] = defaultdict(list)
    for record in records.values():
        if record.kind == "SHAPE_DEFINITION_REPRESENTATION" and len(record.links) == 2:
            owner, shape = record.links
            shapes = [records[n] for n in (shape, *related[shape]) if n in records]
            items = [records[n] for one in shapes for n in one.links if n in records]
            found[_next(records, owner)] += [_name(i, 0) for i in items if i.kind in _SOLIDS]
    return found


def _records(data: bytes) -> dict[int, Record]:
    """Return the entities that lead from a product to its bodies, by number."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    records = {}
    for number, kind, arguments in _RECORD.findall(text.replace("\n", "")):
        tokens = list(_TOKEN.finditer(arguments))
        strings = [token[1] for token in tokens if token[1] is not None]
        records[int(number)] = Record(kind, strings, [int(t[2]) for t in tokens if t[2]])
    return records


def _next(records: dict[int, Record], number: int) -> int:
    """Return the first entity that an entity refers to, or 0."""
    return next(iter(records[number].links), 0) if number in records else 0


def _product_name(records: dict[int, Record], definition: int) -> str:
    """Return the name of a definition's product, or else its identifier."""
    product = _next(records, _next(records, definition))
    return _name(records[product], 1, 0) if product in records else ""


def _name(record: Record, *positions: int) -> str:
    """Return the first of a record's strings at these positions that is not blank, decoded."""
    texts = [record.strings[i] for i in positions if i < len(record.strings)]
    name = _ESCAPE.sub(_character, next(filter(str.strip, texts), "").replace("''", "'"))
    return "".join(filter(str.isprintable, name)).strip()


def _character(escape: re.Match[str]) -> str:
    """Decode one of STEP's escapes for characters outside ASCII."""
    width, wide, byte, upper, backslash = escape.groups()
    if width:
        return bytes.fromhex(wide).decode(f"utf-{8 * int(width)}-be", errors="replace")
    return backslash or chr(int(byte, 16) if byte else ord(upper) + 128)
