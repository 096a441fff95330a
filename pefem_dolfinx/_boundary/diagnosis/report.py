"""The report that ``TrueBoundary.report`` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._support.arrays import Array, place
from ..._support.parallel import total
from ..._support.tables import Tabular, first_few
from ..facets import tag_values
from ..record import BoundaryRecord
from .diagnosis import worst


class ReportRow(NamedTuple):
    """How closely the facets with one tag follow the true boundary. See :class:`Report`."""

    tag: int | None
    shape: str
    facets: int
    gap: float
    angle: float
    worst_place: tuple[float, ...]
    error: float | None


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """A table of how closely the mesh follows the true boundary, from :meth:`TrueBoundary.report`.

    Print it, or display it in Jupyter. The *gap* of a facet is its distance from the true boundary,
    divided by the height of its cell.

    The rows of the outer boundary come first, followed by those of the interfaces that
    :func:`split_regions` has cut. An interface's ``shape`` begins with ``interface`` and the cell
    tags of the sides ``"+"`` and ``"-"``. Its row counts each facet once, and gives the larger gap
    of the two sides.

    Attributes:
        rows: One named tuple for each facet tag, with these fields:

            * ``tag``: the facet tag, or ``None`` for untagged facets.
            * ``shape``: a description of the shapes of these facets.
            * ``facets``: the number of facets, on all ranks.
            * ``gap``: the largest gap.
            * ``angle``: the largest angle between the true and the mesh normal, in degrees.
            * ``worst_place``: the point of the true boundary with the largest gap.
            * ``error``: a recovered shape's estimated distance from the real surface, or ``None``.
        field: The gap of each cell as a DG0 function, which is zero away from the boundary.
    """

    rows: tuple[ReportRow, ...]
    field: fem.Function

    def _table(self) -> list[list[str]]:
        table = [["tag", "shape", "facets", "gap/height", "angle", "worst place", "est. error"]]
        table += [
            [
                "-" if row.tag is None else str(row.tag),
                row.shape,
                str(row.facets),
                f"{row.gap:.3f}",
                f"{row.angle:.1f}°",
                place(np.array(row.worst_place)) if row.gap > 1e-9 else "-",
                "-" if row.error is None else f"{row.error:.1e}",
            ]
            for row in self.rows
        ]
        estimated = any(row.error is not None for row in self.rows)
        return table if estimated else [line[:-1] for line in table]


def make_report(
    record: BoundaryRecord, tags: Array, labels: Array, names: dict[int, str]
) -> Report:
    """Summarise the diagnosis by facet tag. Collective.

    ``tags`` and ``labels`` have one entry for each exterior facet. ``names`` describes the shape of
    each label.
    """
    facets = record.facets
    diagnosis = record.diagnosis
    errors = record.markings.errors
    comm = facets.mesh.comm
    is_side = facets.side != 0
    rows = []
    mine = np.unique(np.column_stack([is_side, tags, labels, *_regions(record)]), axis=0)
    kinds = np.vstack(comm.allgather(mine))
    for interface, tag in np.unique(kinds[:, :2], axis=0).tolist():
        chosen = (is_side == interface) & (tags == tag)
        in_row = kinds[(kinds[:, :2] == (interface, tag)).all(1)]
        used = np.unique(in_row[:, 2]).tolist()
        shape = first_few(sorted({names.get(label, "flat") for label in used}), 3)
        if interface:
            pairs = [f"{plus}|{minus}" for plus, minus in np.unique(in_row[:, 3:], axis=0)]
            shape = f"interface {first_few(pairs, 3)}: {shape}"
        places = diagnosis.where[:, chosen]
        gap, where = worst(comm, diagnosis.gap[chosen], places)
        row = ReportRow(
            tag=None if tag < 0 else tag,
            shape=shape,
            facets=int(total(comm, chosen & (facets.side >= 0))),
            gap=gap,
            angle=worst(comm, diagnosis.angle[chosen], places)[0],
            worst_place=tuple(where.tolist()),
            error=max((errors[label] for label in used if label in errors), default=None),
        )
        rows.append(row)
    field = fem.Function(fem.functionspace(facets.mesh, ("DG", 0)), name="gap")
    dofs = field.function_space.dofmap.list[facets.cells, 0]
    np.maximum.at(field.x.array, dofs, diagnosis.gap)
    field.x.scatter_forward()
    return Report(tuple(rows), field)


def _regions(record: BoundaryRecord) -> Array:
    """Return the two sorted cell tags at each side, else zeros: ``(2, facets)``. Collective."""
    regions = np.zeros((2, len(record.facets)), dtype=np.int64)
    if (interface := record.interface) is not None:
        own = tag_values(record.markings.cell_tags, record.facets.cells[interface.index])
        regions[:, interface.index] = np.sort([own, interface.across(own)], axis=0)
    return regions
