"""Tell the materials of a problem apart, so that no fit reaches across the kink between two."""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .._boundary.facets import tag_values
from .._extension.points import CellPoints
from .._pointwise import Program
from .._support.arrays import Array
from .._support.parallel import collective

_MOST_VALUES = 32  # a cellwise coefficient with more values is taken to sample a smooth one


def materials(msh: mesh.Mesh, tags: mesh.MeshTags | None, forms: Sequence[ufl.Form]) -> Array:
    """A label for each owned cell, which all ranks agree on. Collective.

    Cells differ if the mesh's tags do, or in the forms the tags of a measure, the value of a
    cellwise constant function, or a condition on the coordinates.
    """
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    labels = np.zeros(len(cells), dtype=np.int64)
    with collective(msh.comm):
        tagged = [] if tags is None else [tag_values(tags, cells)]
        sampled = [values for form in forms for values in _coefficients(msh, cells, form)]
        tagged += [values for form in forms for values in _subdomains(cells, form)]
    for values, most in [(v, np.inf) for v in tagged] + [(v, _MOST_VALUES) for v in sampled]:
        if msh.comm.allreduce(len(np.unique(values)), MPI.MAX) <= most:
            rank, count = _ranked(msh.comm, values)
            labels = _ranked(msh.comm, labels * count + rank)[0] if count <= most else labels
    return labels


def _ranked(comm: MPI.Comm, values: Array) -> tuple[Array, int]:
    """The position of each value among the distinct ones of all ranks, and their number."""
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(values))))
    return np.searchsorted(distinct, values), len(distinct)


def _subdomains(cells: Array, form: ufl.Form) -> Iterator[Array]:
    for data in form.subdomain_data()[form.ufl_domains()[0]].get("cell", ()):
        if isinstance(data, mesh.MeshTags):
            yield tag_values(data, cells)
        elif data is not None:
            listed = np.full(len(cells), -1)
            for tag, members in data:
                listed[np.isin(cells, members)] = tag
            yield listed


def _coefficients(msh: mesh.Mesh, cells: Array, form: ufl.Form) -> Iterator[Array]:
    """The value at each cell's midpoint of what can jump between cells."""
    x = msh.geometry.x[msh.geometry.dofmaps[0][cells], : msh.geometry.dim].mean(1)
    midpoints = CellPoints(msh, cells, x.T[:, :, None])
    integrands = [integral.integrand() for integral in form.integrals_by_type("cell")]
    for e in dict.fromkeys(e for root in integrands for e in unique_pre_traversal(root)):
        if isinstance(e, ufl.classes.Conditional) and _is_geometric(e.ufl_operands[0]):
            e = ufl.conditional(e.ufl_operands[0], 1.0, 2.0)
        elif not (isinstance(e, fem.Function) and e.ufl_element().embedded_superdegree == 0):
            continue
        for values in Program.of_expression(e)(midpoints).values():
            yield np.broadcast_to(values, (len(cells), 1))[:, 0]


def _is_geometric(condition: ufl.classes.Condition) -> bool:
    """Whether a condition depends on the place alone, and not on a solution."""
    terminals = traverse_unique_terminals(condition)
    return not any(isinstance(terminal, ufl.classes.FormArgument) for terminal in terminals)
