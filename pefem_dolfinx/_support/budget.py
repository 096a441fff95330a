"""A limit on the memory that several caches use together."""

import weakref


class Budget:
    """A memory allowance in bytes. A claim on it is released when its owner is garbage collected.

    Each rank has its own budget, so no communication may depend on whether a claim succeeds.

    Attributes:
        left: The number of bytes that are not claimed.
    """

    def __init__(self, size: int) -> None:
        self.left = size

    def claim(self, owner: object, size: int) -> bool:
        """Reserve ``size`` bytes while ``owner`` lives. Return False if too few bytes are left."""
        if size > self.left:
            return False
        self.left -= size
        weakref.finalize(owner, self._give_back, size)
        return True

    def _give_back(self, size: int) -> None:
        self.left += size
