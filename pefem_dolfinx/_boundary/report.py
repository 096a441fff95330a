"""What ``TrueBoundary.report`` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._support.arrays import Array, place
from .._support.parallel import total
from .._support.tables import Tabular
from .diagnosis import Diagnosis, worst
from .facets import Facets


class ReportRow(NamedTuple):
    """How the facets with one tag follow the true boundary."""

    tag: int | None
    shape: str
    facets: int
    gap: float
    angle: float
    worst_place: tuple[float, ...]
    error: float | None


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """How well the mesh follows the true boundary. Print it, or show it in Jupyter.

    Attributes:
        rows: One named tuple for each facet tag, with ``tag`` (``None`` for untagged facets),
            ``shape`` (a description), ``facets`` (their number), ``gap`` (the largest, in heights
            of the cell), ``angle`` (the largest between the true and the mesh normal, in
            degrees), ``worst_place`` (the point with that gap) and ``error`` (for a recovered
            surface its estimated distance from the real one, otherwise ``None``).
        field: The gap of each cell as a DG0 function, zero away from the boundary.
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
    facets: Facets,
    diagnosis: Diagnosis,
    tags: Array,
    labels: Array,
    names: dict[int, str],
    errors: dict[int, float],
) -> Report:
    """Summarise the diagnosis by tag. ``names`` and ``errors`` are by label. Collective."""
    comm, rows = facets.mesh.comm, []
    pairs = np.unique(np.column_stack([tags, labels]), axis=0)
    all_tags, all_labels = np.vstack(comm.allgather(pairs)).T
    for tag in np.unique(all_tags).tolist():
        tagged, used = tags == tag, np.unique(all_labels[all_tags == tag]).tolist()
        places = diagnosis.where[:, tagged]
        gap, where = worst(comm, diagnosis.gap[tagged], places)
        row = ReportRow(
            tag=None if tag < 0 else tag,
            shape=_first_few(sorted({names.get(label, "flat") for label in used})),
            facets=int(total(comm, tagged)),
            gap=gap,
            angle=worst(comm, diagnosis.angle[tagged], places)[0],
            worst_place=tuple(where.tolist()),
            error=max((errors[label] for label in used if label in errors), default=None),
        )
        rows.append(row)
    field = fem.Function(fem.functionspace(facets.mesh, ("DG", 0)), name="gap")
    dofs = field.function_space.dofmap.list[facets.cells, 0]
    np.maximum.at(field.x.array, dofs, diagnosis.gap)
    field.x.scatter_forward()
    return Report(tuple(rows), field)


def _first_few(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
