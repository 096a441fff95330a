"""What both sides of a race on a real part are asked."""

from typing import NamedTuple

NU = 0.3  # Young's modulus and the density are 1
WEIGHT = (1.0, 0.8, 0.6)
MODES = 10
RIGID_MODES = 6
# The part is clamped, except for "modes". The singular edges of a clamp make its frequencies dear.
TOLERANCES = {"stress": 0.01, "modes": 0.001, "clamped-modes": 0.001}


class Place(NamedTuple):
    """The clamp and the fillet of a part. A face is given by its tag, and by a point on it.

    If the part has no fillet that is a whole face, ``fillet`` is 0, and the peak is sought within
    ``radius`` of ``fillet_point``. That point is empty if the part has no fillet at all.
    """

    clamp: int
    clamp_point: list
    fillet: int
    fillet_point: list
    radius: float
