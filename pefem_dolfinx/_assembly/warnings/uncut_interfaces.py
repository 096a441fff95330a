"""Warn about forms that jump across a curved interface along which the mesh was not cut."""

from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from hashlib import sha1
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import la, mesh

from ..._boundary.facets import tag_values
from ..._boundary.interfaces.creases import curved_place
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field
from ..._support.arrays import Array, hash_rows, place
from ..._support.parallel import anywhere, sum_ghosts, total
from ..._support.recent import Recent
from ..._support.reporting import warn
from ..._support.tags import entities_of_cells, owned_cells
from ..analysis.jumps import Source, sources
from ..analysis.materials import tag_of_each
from ..analysis.subdomains import data_of, interior_sides
from .cut_terms import warn_of_conditionals, warn_of_jumps

_VARYING = 1  # the common label of cells that differ from all their neighbours
# Labels are noise, not regions, if they change across more than this fraction of the facets and
# across more than _MANY facets.
_NOISE = 0.4
_MANY = 1500

# The results for recent labels, since a script may create the same forms in each time step.
_places: WeakKeyDictionary[BoundaryRecord, Recent[Array | None]] = WeakKeyDictionary()


class InterfaceCheck:
    """Checks each measure and coefficient of some forms once, and warns at most once.

    A coefficient that is the same in all cells may not have been filled in yet, so it is checked
    again on the next run.
    """

    def __init__(self, forms: Sequence[ufl.Form]) -> None:
        self._forms: Sequence[ufl.Form] = forms
        self._waiting: list[Source] = []

    def run(self, boundary: BoundaryRecord, joined: Collection[Field]) -> bool:
        """Run the pending checks, and return whether this call issued a warning. Collective.

        Args:
            boundary: The true boundary.
            joined: The fields that are kept continuous across the cut, if the mesh is cut.
        """
        forms = [form for form in self._forms if not _is_by_cell(form)]
        self._forms = ()
        if boundary.interface is not None and (
            warn_of_jumps(boundary, forms, joined) or warn_of_conditionals(boundary, forms)
        ):
            return True
        todo = [*self._waiting, *sources(forms, boundary.mesh)]
        self._waiting = []
        uniform = []
        for source in todo:
            labels = source.labels()
            if _is_uniform(boundary, labels):
                uniform += [source] if source.may_change else []
            elif (where := _curved_jump(boundary, labels)) is not None:
                return _warned(boundary, f"{source.what} across a curved interface", where)
        for tag, where in _curved_measures(boundary, forms):
            return _warned(boundary, f"The measure dS({tag}) is on a curved interface", where)
        self._waiting = uniform
        return False


def _warned(boundary: BoundaryRecord, what: str, where: Array) -> bool:
    """Issue the warning about an uncut interface near the point ``where``, and return ``True``."""
    remedy = (
        "Call data = pefem_dolfinx.split_regions(boundary, cell_tags) first, and build the "
        "problem on data.mesh and data.boundary."
        if boundary.split is None
        else "split_regions did not cut the mesh there, because both sides have the same cell tag. "
        "Use two tags, one for each side."
    )
    warn(
        f"{what} near {place(where)}. The mesh approximates this interface by flat facets, so the "
        f"solution converges only as h². {remedy} If the interface is meant to be a polygon, give "
        "its facet tag the shape None."
    )
    return True


def _is_by_cell(form: ufl.Form) -> bool:
    """Return whether a form is a functional or has only DG0 arguments, like an error indicator."""
    return all(v.ufl_element().embedded_superdegree == 0 for v in form.arguments())


def _is_uniform(boundary: BoundaryRecord, labels: Array) -> bool:
    """Return whether all cells on all ranks have the same label. Collective."""
    extremes = [labels.min(), labels.max()] if len(labels) else []
    return len(set().union(*boundary.mesh.comm.allgather(extremes))) <= 1


def _curved_jump(boundary: BoundaryRecord, labels: Array) -> Array | None:
    """Return a point of a curved interface between differently labelled cells, or ``None``.

    ``labels`` has one entry for each owned cell. Recent results are cached. Collective.
    """
    key = tuple(boundary.mesh.comm.allgather(sha1(labels.data).digest()))
    recent = _places.setdefault(boundary, Recent(16))
    return recent.get(key, lambda: _find_curved_jump(boundary, labels))


def _find_curved_jump(boundary: BoundaryRecord, labels: Array) -> Array | None:
    """Compute :func:`_curved_jump` without the cache. Collective."""
    msh = boundary.mesh
    own = labels + (_VARYING + 1.0)
    across = _across(msh, own)
    # Cells that differ from all their neighbours sample a smooth function, and get one label.
    isolated = reduce(np.logical_and, (column != own for column in across.T))
    if anywhere(msh.comm, isolated):
        own[isolated] = _VARYING
        across = _across(msh, own)
    jumps = across > own[:, None]  # counts each facet from one side only
    facets = msh.topology.index_map(msh.topology.dim - 1).size_global
    if total(msh.comm, jumps) > max(_NOISE * facets, _MANY):
        return None
    # split_regions has already checked the interfaces between its own regions.
    if boundary.split is not None and anywhere(msh.comm, jumps):
        regions = tag_of_each(owned_cells(msh), boundary.markings.cell_tags).astype(np.float64)
        jumps &= _across(msh, regions) == regions[:, None]
    cells, local = np.divmod(np.flatnonzero(jumps), jumps.shape[1])
    return curved_place(boundary, cells, local, hash_rows(own[cells], across[cells, local]))


def _across(msh: mesh.Mesh, values: Array) -> Array:
    """Return the value of the neighbour across each facet of each owned cell. Collective.

    ``values`` has a whole number for each owned cell. The result is zero where there is no
    neighbour.
    """
    fdim = msh.topology.dim - 1
    facets = entities_of_cells(msh, fdim)[: len(values)].ravel().astype(np.intp)
    own = np.repeat(values, fdim + 2)
    sums = la.vector(msh.topology.index_map(fdim))
    sums.array[:] = np.bincount(facets, own, len(sums.array))
    return (sum_ghosts(sums)[facets] - own).reshape(-1, fdim + 2)


def _curved_measures(
    boundary: BoundaryRecord, forms: Sequence[ufl.Form]
) -> Iterator[tuple[object, Array]]:
    """Yield the tag and a point of each ``dS(tag)`` that is curved and was not cut. Collective."""
    integrals = [(i, form) for form in forms for i in form.integrals_by_type("interior_facet")]
    measures = {(i.subdomain_id(), id(data := data_of(i, f))): data for i, f in integrals}
    for (tag, _), data in measures.items():
        if tag == "everywhere":
            continue
        sides = interior_sides(boundary.facets, tag, data)  # (facets, 2, cell and local facet)
        if boundary.split is not None:
            plus, minus = (tag_values(boundary.markings.cell_tags, c) for c in sides[..., 0].T)
            sides = sides[plus == minus]
        # Take the side with the lower cell index, which is not a ghost.
        cells, local = sides[np.arange(len(sides)), sides[..., 0].argmin(1)].T
        if (where := curved_place(boundary, cells, local, np.zeros_like(cells))) is not None:
            yield tag, where
