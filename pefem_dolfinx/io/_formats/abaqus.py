"""Abaqus and CalculiX input files: their instances, sets and surfaces, which meshio leaves out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..._support.arrays import Array, groups
from ..._support.reporting import logger
from ...geometry._rounding import rounding_of
from .._cells.entities import free_facets
from .._cells.file_mesh import FileGroup, FileMesh, Precedence
from .._cells.gmsh_elements import FACET_WITH
from .abaqus_elements import SIDES, read_tables
from .abaqus_keywords import Keyword, fields, keywords
from .with_gmsh import rows_of
from .with_meshio import add_cells

# These keywords create or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_JOINTS = ("TIE", "EQUATION", "MPC", "CONTACTPAIR", "CONTACT", "COUPLING", "RIGIDBODY")
_AUTOMATIC = re.compile(r"(Line|Surface|Volume)\d+|C3D\d+\w?", re.I)  # as converters name all sets
_SHELL = re.compile(r"(S|M3D)\d\w*")
_NOTHING = np.zeros(0, dtype=np.int64)

_Key = tuple[str, str]
"""The kind of a set (``NSET``, ``ELSET``, ``SURFACE`` or ``NODE SURFACE``), and its name in upper
case."""


@dataclass
class _Scope:
    """An instance of a part, or the whole model, whose name is empty.

    Attributes:
        name: The name of the instance.
        numbers: For ``NSET`` and ``ELSET``, the file's number of each of the scope's own nodes or
            elements.
        first: For the same two kinds, the number of the first of those in the mesh.
        sets: The sets and the surfaces.
    """

    name: str
    numbers: dict[str, Array]
    first: dict[str, int]
    sets: dict[_Key, FileGroup] = field(default_factory=dict)

    def numbered(self, kind: str, wanted: Array) -> Array:
        """Return the mesh's nodes or elements that have some of the file's numbers."""
        return self.first[kind] + rows_of(self.numbers[kind], wanted)

    def extend(self, kind: str, name: str, members: Array) -> None:
        """Add members to a set, which keeps the spelling that its name had first."""
        known = self.sets.get((kind, name.upper()), FileGroup(name, _NOTHING))
        self.sets[kind, name.upper()] = FileGroup(known.name, np.union1d(known.members, members))


def read_abaqus(path: Path) -> FileMesh:
    """Read the mesh of an input file, with its element sets, node sets and surfaces."""
    model = _Model()
    for name, placement, own in _instances(_checked(list(keywords(path)))):
        model.add(name, placement, own)
    return model.with_groups()


def _checked(deck: list[Keyword]) -> list[Keyword]:
    for keyword in deck:
        system = keyword.parameters.get("SYSTEM", "R").upper()
        is_generator = keyword.name in _GENERATORS and (keyword.lines or keyword.name != "SYSTEM")
        if is_generator or (keyword.name == "NODE" and system != "R"):
            raise ValueError(
                f"The file uses *{keyword.name}{'' if is_generator else ', SYSTEM=' + system}, "
                "which cannot be read. Export it with all elements and Cartesian nodes listed."
            )
    if joints := sorted({f"*{keyword.name}" for keyword in deck if keyword.name in _JOINTS}):
        logger.warning(
            "Only the mesh is read, and not %s. Parts are joined only where they share nodes.",
            ", ".join(joints),
        )
    return deck


def _instances(deck: list[Keyword]) -> Iterator[tuple[str, Array, list[Keyword]]]:
    """Yield the name, the placement and the keywords of each instance, and last of the model."""
    parts: dict[str, list[Keyword]] = {}
    instances = []
    model: list[Keyword] = []
    current = model
    for keyword in deck:
        if keyword.name == "PART":
            current = parts.setdefault(keyword.required("NAME").upper(), [])
        elif keyword.name == "INSTANCE":
            current = []
            instances.append((keyword, current))
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = model
        else:
            current.append(keyword)
    for keyword, own in instances:
        if (part := keyword.required("PART")).upper() not in parts:
            raise ValueError(f"An instance has the unknown part {part}. Export the mesh again.")
        yield keyword.required("NAME"), keyword.numbers(float), parts[part.upper()] + own
    if not instances:  # as meshers write it
        yield from ((name, _NOTHING, own) for name, own in parts.items())
    yield "", _NOTHING, model


def _placed(x: Array, placement: Array) -> Array:
    """Translate nodes ``(n, 3)``, and then turn them about the line through two points."""
    from scipy.spatial.transform import Rotation  # slow to import

    if len(placement) not in (0, 2, 3, 10):
        raise ValueError("An *INSTANCE has no valid translation and rotation. Export it again.")
    x = x + np.pad(placement, (0, 3))[:3]
    if len(placement) < 10 or placement[9] == 0:
        return x
    origin = placement[3:6]
    axis = placement[6:9] - origin
    turn = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
    return origin + turn.apply(x - origin)


def _as_in_abaqus(side: str, kind: str) -> str:
    """Translate CalculiX's name for a side of a shell: S1 and S2 are its faces, and S3 an edge."""
    if not (_SHELL.fullmatch(kind) and re.fullmatch(r"S[1-6]", side)):
        return side
    return ("SNEG", "SPOS", "E1", "E2", "E3", "E4")[int(side[1]) - 1]


class _Model:
    """The mesh and the sets of the instances that have been read so far."""

    def __init__(self) -> None:
        self._mesh = FileMesh(np.zeros((0, 3)))
        self._scopes: dict[str, _Scope] = {}
        self._cells: list[FileGroup] = []  # of each instance
        # Element sets, by the names of their scope and their own in upper case.
        self._materials: set[tuple[str, str]] = set()
        self._under_surfaces: set[tuple[str, str]] = set()
        self._of_keywords: set[tuple[str, str]] = set()

    def add(self, name: str, placement: Array, own: list[Keyword]) -> None:
        """Append an instance."""
        mesh = self._mesh
        x, nodes, tables = read_tables(own)
        first = {"NSET": len(mesh.x), "ELSET": mesh.size}
        mesh.rounding = max(mesh.rounding, rounding_of(x))
        mesh.x = np.vstack([mesh.x, _placed(x, placement)])
        for table in tables:
            add_cells(mesh, table.kind, table.meshio_type, first["NSET"] + table.nodes)
        listed = {"NSET": nodes, "ELSET": [table.numbers for table in tables]}
        numbers = {kind: np.concatenate([_NOTHING, *parts]) for kind, parts in listed.items()}
        scope = self._scopes[name.upper()] = _Scope(name, numbers, first)
        if name:
            cells = np.arange(first["ELSET"], mesh.size)
            self._cells.append(FileGroup(name, cells, precedence=Precedence.AUTOMATIC))
        for kind, table_keyword in ("NSET", "NODE"), ("ELSET", "ELEMENT"):
            present = [k for k in own if k.name == table_keyword and k.lines]
            for keyword, part in zip(present, filter(len, listed[kind]), strict=True):
                if set_name := keyword.parameters.get(kind):
                    scope.extend(kind, set_name, scope.numbered(kind, part))
                    self._of_keywords.add((name.upper(), set_name.upper()))
        for keyword in own:
            if keyword.name in ("NSET", "ELSET"):
                members = self._set(scope, keyword)
                scope.extend(keyword.name, keyword.required(keyword.name), members)
        for keyword in own:
            if keyword.name == "SURFACE":
                self._add_surface(scope, keyword)
            elif keyword.name == "SOLIDSECTION":
                self._materials.add((name.upper(), keyword.parameters.get("ELSET", "").upper()))

    def _set(self, scope: _Scope, keyword: Keyword) -> Array:
        """Return the members that a ``*NSET`` or an ``*ELSET`` lists."""
        kind = keyword.name
        instance = keyword.parameters.get("INSTANCE", scope.name)
        if instance.upper() not in self._scopes:
            raise ValueError(f"A *{kind} has the unknown instance {instance}. Correct that line.")
        scope = self._scopes[instance.upper()]
        if kind == "NSET" and "ELSET" in keyword.parameters:
            names = [keyword.parameters["ELSET"]] if keyword.parameters["ELSET"] else []
            elements = self._members(scope, "ELSET", names + fields(",".join(keyword.lines)))
            parts = (
                self._mesh.blocks[i].nodes[rows].ravel() for i, rows in self._by_block(elements)
            )
            return np.concatenate([_NOTHING, *parts])
        if "GENERATE" not in keyword.parameters:
            return self._members(scope, kind, fields(",".join(keyword.lines)))
        numbers = scope.numbers[kind]
        chosen = np.zeros(len(numbers), dtype=bool)
        for line in keyword.lines:
            low, high, step = [*keyword._replace(lines=[line]).numbers(), 1, 1][:3]
            chosen |= (low <= numbers) & (numbers <= high) & ((numbers - low) % max(step, 1) == 0)
        return scope.first[kind] + np.flatnonzero(chosen)

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> Array:
        """Return the nodes or the elements that some numbers and names of sets stand for."""
        numbers: dict[str, list[int]] = {}
        parts = [_NOTHING]
        for word in words:
            owner, name = (scope, word) if word.isdigit() else self._owner(scope, kind, word)
            if name.isdigit():
                numbers.setdefault(owner.name.upper(), []).append(int(name))
            elif (kind, name) in owner.sets:
                parts.append(owner.sets[kind, name].members)
            else:
                raise ValueError(f"The {kind} {word} is used, but not defined. Define it first.")
        parts += [self._scopes[name].numbered(kind, np.array(own)) for name, own in numbers.items()]
        return np.concatenate(parts)

    def _owner(self, scope: _Scope, kind: str, word: str) -> tuple[_Scope, str]:
        """Split a reference such as ``Bolt-1.head`` into its instance and the name in there."""
        name = word.replace('"', "").upper()
        instance, _, rest = name.partition(".")
        if (kind, name) not in scope.sets and rest and instance in self._scopes:
            return self._scopes[instance], rest
        return scope, name

    def _by_block(self, elements: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index of each block that has some of the elements, with their rows in it."""
        starts = self._mesh.starts
        for i, part in groups(np.searchsorted(starts, elements, side="right") - 1):
            yield i, elements[part] - starts[i]

    def _add_surface(self, scope: _Scope, keyword: Keyword) -> None:
        """Add a surface as a set of new elements, or as a set of nodes."""
        name = keyword.required("NAME")
        kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
        rows = [row for row in map(fields, keyword.lines) if row]
        if operation := keyword.parameters.get("COMBINE"):
            self._combine(scope, name, operation.upper(), [word for row in rows for word in row])
        elif kind == "NODE":
            nodes = self._members(scope, "NSET", [row[0] for row in rows])
            scope.extend("NODE SURFACE", name, nodes)
        elif kind == "ELEMENT":
            by_side: dict[str, list[str]] = {}
            for word, side, *_ in ([*row, ""] for row in rows):
                by_side.setdefault(side.upper(), []).append(word)
                if side and not word.isdigit():
                    owner, set_name = self._owner(scope, "ELSET", word)
                    self._under_surfaces.add((owner.name.upper(), set_name))
            for side, words in by_side.items():
                elements = self._members(scope, "ELSET", words)
                scope.extend("SURFACE", name, self._sides(elements, side))

    def _combine(self, scope: _Scope, name: str, operation: str, words: list[str]) -> None:
        if operation == "UNION":
            scope.extend("SURFACE", name, self._members(scope, "SURFACE", words))
        else:
            logger.warning("The surface %s is left out, since it uses COMBINE=%s.", name, operation)

    def _sides(self, elements: Array, side: str) -> Array:
        """Append one side of some elements to the mesh, or without a ``side`` their free sides."""
        mesh = self._mesh
        parts = [_NOTHING]
        corners = []
        for i, rows in self._by_block(elements):
            block = mesh.blocks[i]
            sides = SIDES.get(block.topology, ())
            label = _as_in_abaqus(side, mesh.kinds[i])
            if label in ("SPOS", "SNEG", "SP", "SN") or not sides:
                parts.append(mesh.starts[i] + rows)
            elif not side:
                corners += [block.nodes[rows][:, own] for own in sides]
            elif re.fullmatch(r"[SE]\d", label) and 0 < int(label[1]) <= len(sides):
                corners.append(block.nodes[rows][:, sides[int(label[1]) - 1]])
            else:
                raise ValueError(f"A {mesh.kinds[i]} has no side {side}. Correct that *SURFACE.")
        if not side:
            corners = free_facets([b for b in mesh.blocks if b.topology.dim == mesh.tdim], corners)
        parts += [mesh.add("*SURFACE", FACET_WITH[rows.shape[1]], 1, rows) for rows in corners]
        return np.concatenate(parts)

    def with_groups(self) -> FileMesh:
        """Return the mesh, with the sets of all instances under names that differ."""
        mesh = self._mesh
        model = self._scopes[""]
        for scope in self._scopes.values():
            for (kind, key), group in scope.sets.items():
                is_clear = scope is model or (
                    len(self._cells) == 1 and (kind, key) not in model.sets
                )
                name = group.name if is_clear else f"{scope.name}.{group.name}"
                precedence = self._precedence(scope, key) if kind == "ELSET" else group.precedence
                if precedence is not None:
                    found = FileGroup(name, group.members, precedence=precedence)
                    of_nodes = kind in ("NSET", "NODE SURFACE")
                    (mesh.node_sets if of_nodes else mesh.groups).append(found)
        mesh.groups += self._cells
        return mesh

    def _precedence(self, scope: _Scope, name: str) -> Precedence | None:
        """Return the claim of an element set, or ``None`` if it only serves to define a surface."""
        key = scope.name.upper(), name
        if key in self._materials:
            return Precedence.MATERIAL if len(self._materials) > 1 else Precedence.ELEMENTS
        if key in self._of_keywords:
            return Precedence.AUTOMATIC if _AUTOMATIC.fullmatch(name) else Precedence.ELEMENTS
        return None if key in self._under_surfaces else Precedence.ELEMENTS
