"""Refinement that follows the true boundary."""

from contextlib import suppress
from dataclasses import replace

from dolfinx import mesh

from .._boundary.alike.twins import Twins
from .._boundary.diagnosis.coarseness import is_nearly_too_coarse
from .._boundary.facets import Facets
from .._boundary.interfaces.interior import Extended
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import checked
from .._regions.carrying import before_the_cut, carried
from .._regions.split import split
from .._support.arrays import Array
from .._support.reporting import logger, unwarned
from .bisection import bisected, bisected_alike
from .interfaces import kept, known_interfaces, with_sides
from .lineage import Lineage
from .snapping import Children, between_tags, on_interfaces
from .subdivide import subdivide

Refined = tuple[BoundaryRecord, Array]
"""The record of a refined mesh, and the parent of each owned cell, both numbered before any cut."""


def refined(
    record: BoundaryRecord, edges: Array | None, cell_tags: mesh.MeshTags | None
) -> BoundaryRecord:
    """Refine a mesh that is not inscribed, as ``refine`` does. Return its record. Collective."""
    return refined_with_parents(record, edges, cell_tags)[0]


def refined_with_parents(
    record: BoundaryRecord, edges: Array | None, cell_tags: mesh.MeshTags | None
) -> Refined:
    """Refine as :func:`refined` does, and find the parent of each owned cell. Collective."""
    if record.split is not None:
        return _refined_and_cut(record, edges, cell_tags)
    record = replace(record, markings=replace(record.markings, cell_tags=cell_tags))
    return _refined_uncut(record, edges)


def _refined_and_cut(
    record: BoundaryRecord, edges: Array | None, cell_tags: mesh.MeshTags
) -> Refined:
    """Refine the mesh that a split boundary was cut from, and cut it again. Collective."""
    assert record.split is not None
    whole = record.split.uncut
    if edges is not None:
        edges = before_the_cut(mesh.meshtags(record.mesh, 1, edges, 1), record).indices
    fine = _Refinement(whole, edges)
    cell_tags = fine.lineage.inherit(before_the_cut(cell_tags, record))
    with unwarned():  # `split` checks the cut mesh below, and warns then
        snapped = fine.snapped(known_interfaces(whole), also=cell_tags)
    return cut_again(snapped, cell_tags), fine.lineage.cell


def cut_again(whole: BoundaryRecord, cell_tags: mesh.MeshTags) -> BoundaryRecord:
    """Cut a mesh between its regions, and give the result other cell tags. Collective."""
    cut = split(whole, whole.markings.cell_tags)
    cell_tags = carried(cell_tags, whole.mesh, cut.mesh, cut.origin[1])
    return replace(cut, markings=replace(cut.markings, cell_tags=cell_tags))


def _refined_uncut(record: BoundaryRecord, edges: Array | None) -> Refined:
    """Refine an uncut mesh. Collective.

    The interface vertices are moved too, unless that fails or makes the mesh too coarse at its
    outer boundary.
    """
    fine = _Refinement(record, edges)
    parent = fine.lineage.cell
    interfaces = None
    try:
        if (interfaces := known_interfaces(record)) is not None:
            with unwarned():
                result = fine.snapped(interfaces)
            if not _is_coarse(result):
                return result, parent
            if fine.is_coarse_anyway():
                return fine.snapped(interfaces), parent
    except ValueError as error:
        if record.mesh.comm.rank == 0:
            logger.info("refine did not move the new vertices onto the true interfaces. %s", error)
    return fine.snapped(interfaces, outer_only=True), parent


def _is_coarse(record: BoundaryRecord) -> bool:
    return is_nearly_too_coarse(record.eta, record.diagnosis)


class _Refinement:
    """A refined mesh with its tags, whose vertices can be snapped repeatedly. Collective."""

    def __init__(self, record: BoundaryRecord, edges: Array | None) -> None:
        self._mesh, parent_cell = _subdivided(record, edges)
        self._straight = self._mesh.geometry.x[:, : self._mesh.topology.dim].copy()
        self.lineage = Lineage(record.mesh, self._mesh, parent_cell)
        self._outer = Children(record.eta, Facets(self._mesh), self.lineage)
        old = record.markings
        self._twins = Twins(self._outer.facets, old.motions)
        inherit = self.lineage.inherit
        self._markings = replace(
            old,
            cell_tags=inherit(old.cell_tags),
            facet_tags=inherit(old.facet_tags),
            ridge_tags=inherit(old.ridge_tags),
            peak_tags=inherit(old.peak_tags),
            interior=old.interior.inherited(inherit),
        )

    def snapped(
        self,
        interfaces: Extended | None,
        *,
        outer_only: bool = False,
        also: mesh.MeshTags | None = None,
    ) -> BoundaryRecord:
        """Move the vertices onto the true boundary, and return the new record. Collective.

        The mesh is changed in place, so the result of an earlier call becomes invalid.

        Args:
            interfaces: The coarse mesh's map η including its interfaces, or ``None``.
            outer_only: Whether to leave the interface vertices on the facets of the coarse mesh.
            also: Additional cell tags, whose regions must keep their outlines.
        """
        msh = self._mesh
        markings = self._markings
        outer = self._outer
        msh.geometry.x[:, : msh.topology.dim] = self._straight
        pinned = on_interfaces(msh, markings.cell_tags, [markings.ridge_tags, markings.peak_tags])
        pinned |= between_tags(outer.facets, markings.facet_tags)
        if also is not None:
            pinned |= on_interfaces(msh, also, [])
        if interfaces is None:
            outer.snap(self._straight, pinned, self._twins)
        else:
            eta, errors = interfaces
            children = Children(eta, with_sides(msh, markings.cell_tags), self.lineage)
            (outer if outer_only else children).snap(self._straight, pinned, self._twins)
            moved = with_sides(msh, markings.cell_tags)
            markings = replace(markings, interior=kept(children, errors, moved, markings.interior))
        return checked(outer.coarse.refined(Facets(msh), outer.parent, outer.corners), markings)

    def is_coarse_anyway(self) -> bool:
        """Return whether the mesh is too coarse or invalid even with unmoved interfaces.

        Collective.
        """
        with suppress(ValueError), unwarned():
            return _is_coarse(self.snapped(None))
        return True


def _subdivided(record: BoundaryRecord, edges: Array | None) -> tuple[mesh.Mesh, Array]:
    """Refine a mesh without moving any vertex. Return it with its parent cells. Collective."""
    coarse = record.mesh
    coarse.topology.create_entities(1)
    if edges is None:
        return subdivide(coarse) if coarse.topology.dim == 3 else bisected(coarse, None)
    twins = Twins(record.facets, record.markings.motions)
    return bisected_alike(coarse, edges, twins) if twins.facet_pairs else bisected(coarse, edges)
