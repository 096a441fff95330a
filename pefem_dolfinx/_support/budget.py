"""A bound on the memory that several caches hold together."""

import weakref


class Budget:
    """Bytes that owners claim, and that come back when they are dropped.

    Each rank has its own, so no communication may depend on it.

    Attributes:
        left: The bytes that nobody holds.
    """

    def __init__(self, size: int) -> None:
        self.left = size

    def claim(self, owner: object, size: int) -> bool:
        """Take ``size`` bytes for as long as ``owner`` lives, if that many are left."""
        if size > self.left:
            return False
        self.left -= size
        weakref.finalize(owner, self._give_back, size)
        return True

    def _give_back(self, size: int) -> None:
        self.left += size
