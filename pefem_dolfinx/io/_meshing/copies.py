"""Give the periodic faces of a gmsh model the same mesh.

gmsh meshes all curves, and then all faces. After each step, the finest mesh among twins replaces
the others, so that a size on one periodic face holds on all. gmsh's own periodic meshing ignores
the sizes on the copies, and needs corners that agree more closely than those of many CAD files.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._boundary.alike.matrices import from_the_first, moved
from ..._support.arrays import Array, edge_vectors, norm, perpendicular, positions
from .._gmsh.session import Model
from .outline import Outline

_SIMPLEX = {1: 1, 2: 2}  # gmsh's element type, by dimension
_OFF_CENTRE = 0.1  # two meshes of one face have centroids within this part of its size

Link = tuple[int, int, Array]
"""An entity, its image, and the motion."""


class _Patch(NamedTuple):
    """The mesh of one entity.

    Attributes:
        tags: gmsh's numbers of the nodes. The entity's own come first, then those of its boundary.
        x: Their coordinates, ``(3, n)``.
        own: The number of the entity's own nodes.
        simplices: The positions of each element's nodes, ``(elements, dim + 1)``.
    """

    tags: Array
    x: Array
    own: int
    simplices: Array

    @property
    def middles(self) -> Array:
        """The middle of each element, ``(3, elements)``."""
        return self.x[:, self.simplices].mean(2)

    @property
    def centroid(self) -> Array:
        """The centroid of a face."""
        areas = norm(perpendicular(edge_vectors(self.x[:, self.simplices])))
        return self.middles @ areas / areas.sum()


class PeriodicCopies:
    """Copies meshes between the entities of a model that some motions carry onto each other.

    Entities that are not congruent keep their own meshes. The reader finds that out afterwards.
    """

    def __init__(self, model: Model, dim: int, motions: Sequence[Array]) -> None:
        self._model = model
        self._curves: list[Link] = []
        self._faces: list[Link] = []
        if not motions:
            return
        self._outline = outline = Outline(model, dim)
        within: dict[frozenset[int | None], list[int]] = {}
        for face, rim in outline.rims.items():
            within.setdefault(rim, []).append(face)
        for motion in motions:
            images = outline.images(motion)
            self._curves += [(curve, image, motion) for curve, image in images.items()]
            for face, rim in outline.rims.items():
                others = within.get(frozenset(map(images.get, rim)), []) if rim else []
                self._faces += [(face, other, motion) for other in others]

    def copy_curves(self) -> None:
        """Make the twins among the meshed curves alike."""
        self._copy(1, self._curves, self._patches(1, self._curves), self._on_curve)

    def copy_faces(self) -> None:
        """Make the twins among the meshed faces alike."""
        patches = self._patches(2, self._faces)
        links = [link for link in self._faces if self._are_congruent(patches, *link)]
        self._copy(2, links, patches, self._on_face)

    def _patches(self, dim: int, links: list[Link]) -> dict[int, _Patch]:
        """Read the meshes of the linked entities, except those that are not made of simplices."""
        if not links:
            return {}
        mesh = self._model.mesh
        all_tags, coordinates, _ = mesh.getNodes()
        x = np.zeros((3, int(all_tags.max()) + 1))
        x[:, all_tags] = np.reshape(coordinates, (-1, 3)).T
        patches = {}
        for tag in {tag for link in links for tag in link[:2]}:
            kinds, _, nodes = mesh.getElements(dim, tag)
            if list(kinds) == [_SIMPLEX[dim]]:
                own = mesh.getNodes(dim, tag)[0].astype(np.int64)
                nodes = nodes[0].astype(np.int64).reshape(-1, dim + 1)
                tags = np.concatenate([own, np.setdiff1d(nodes, own)])
                patches[tag] = _Patch(tags, x[:, tags], len(own), positions(tags, nodes))
        return patches

    def _are_congruent(self, patches: dict[int, _Patch], a: int, b: int, motion: Array) -> bool:
        """Tell twins from faces that only have the same rim, such as the two parts of a void."""
        if a not in patches or b not in patches:
            return False
        size = norm(np.ptp(patches[a].x, axis=1))
        if norm(moved(motion, patches[a].centroid) - patches[b].centroid) > _OFF_CENTRE * size:
            return False
        return all(
            self._on_face(other, moved(way, patches[one].x[:, : min(patches[one].own, 20)]))[
                1
            ].all()
            for one, other, way in ((a, b, motion), (b, a, np.linalg.inv(motion)))
        )

    def _on_curve(self, tag: int, x: Array) -> tuple[Array, Array]:
        """Return the parameters of points on a curve, and whether they lie on it."""
        return self._outline.locate(self._outline.curves[tag], x)

    def _on_face(self, tag: int, x: Array) -> tuple[Array, Array]:
        """Return the parameters of points on a face's surface, and whether they lie on it."""
        uv = self._model.getParametrization(2, tag, x.T.ravel())
        feet = np.reshape(self._model.getValue(2, tag, uv), (-1, 3)).T
        return uv, norm(feet - x) < self._outline.tolerance

    def _copy(
        self,
        dim: int,
        links: list[Link],
        patches: dict[int, _Patch],
        locate: Callable[[int, Array], tuple[Array, Array]],
    ) -> None:
        """Replace the mesh of each linked entity by that of its finest twin."""
        links = [link for link in links if link[0] in patches and link[1] in patches]
        if not links:
            return
        tags = np.array(sorted(patches, key=lambda tag: (-len(patches[tag].simplices), tag)))
        pairs = positions(tags, np.array([link[:2] for link in links]).T)
        finest, paths = from_the_first(pairs, np.array([link[2] for link in links]), len(tags))
        for tag, source, motion in zip(tags.tolist(), tags[finest].tolist(), paths, strict=True):
            copy = patches[source]._replace(x=moved(motion, patches[source].x))
            if not self._coincide(copy.middles, patches[tag].middles):
                self._replace(dim, tag, patches[tag], copy, locate(tag, copy.x[:, : copy.own])[0])

    def _coincide(self, x: Array, y: Array) -> bool:
        """Return whether two sets of points ``(3, n)`` are equal."""
        from scipy.spatial import KDTree  # slow to import

        if x.shape != y.shape:
            return False
        return bool((KDTree(y.T).query(x.T)[0] < self._outline.tolerance).all())

    def _replace(self, dim: int, tag: int, old: _Patch, new: _Patch, parameters: Array) -> None:
        """Give an entity another mesh within the same boundary nodes."""
        from scipy.spatial import KDTree  # slow to import

        mesh = self._model.mesh
        if not self._coincide(new.x[:, new.own :], old.x[:, old.own :]):
            return
        nearest = KDTree(old.x[:, old.own :].T).query(new.x[:, new.own :].T)[1]
        own = mesh.getMaxNodeTag() + 1 + np.arange(new.own)
        simplices = np.concatenate([own, old.tags[old.own :][nearest]])[new.simplices]
        x = new.x[:, : new.own].T
        if dim == 1:  # gmsh wants the nodes and the segments in the direction of the curve
            order = np.argsort(parameters)
            x = x[order]
            parameters = parameters[order]
            start, *_, end = old.tags[old.simplices].ravel()
            chain = np.concatenate([[start], own, [end]])
            simplices = np.column_stack([chain[:-1], chain[1:]])
        mesh.clear([(dim, tag)])
        mesh.addNodes(dim, tag, own, x.ravel(), parameters)
        mesh.addElementsByType(tag, _SIMPLEX[dim], [], simplices.ravel())
