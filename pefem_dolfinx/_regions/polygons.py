"""Warn about an interface that looks curved but has no shape."""

from .._boundary.interfaces.creases import curved_place
from .._boundary.interfaces.sides import Sides
from .._boundary.mapping.maps import BoundaryMap, PolynomialMap
from .._boundary.record import BoundaryRecord
from .._boundary.recovery.recovered import Recovered
from .._support.arrays import hash_rows, place
from .._support.reporting import warn


def warn_of_polygons(whole: BoundaryRecord, eta: BoundaryMap, sides: Sides) -> None:
    """Warn if interface facets that ``eta`` leaves flat look curved. Collective.

    ``sides`` are the last facets of ``eta``, and ``whole`` is the boundary of the uncut mesh.
    """
    if isinstance(eta, PolynomialMap):  # in a higher-order mesh, straight facets are intended
        return
    bare = sides.only(~eta.curved[len(eta.facets) - len(sides.indices) :] & (sides.sign > 0))
    where = curved_place(whole, bare.cells, bare.local, hash_rows(*bare.regions))
    if where is not None:
        remedy = (
            "None could be recovered from its vertices. Use smaller cells there, pass the CAD "
            "file, or give its facet tag a shape with shapes=."
            if isinstance(whole.markings.interior, Recovered)
            else "Give its facet tag a shape in TrueBoundary, or recover one with "
            "TrueBoundary.from_mesh."
        )
        warn(
            f"An interface between the regions looks curved near {place(where)}, but has no shape. "
            f"split_regions leaves it a polygon, so solutions converge as h². {remedy} If the "
            "polygon is intended, give that tag the shape None."
        )
