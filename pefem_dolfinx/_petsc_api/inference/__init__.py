"""What ``set_bc`` guesses for scripts that do not use ``form(..., bcs=)`` and ``enforce``.

This folder is frozen. It keeps such scripts working, and logs each guess. Do not add a rule here:
let the user say what is meant.
"""

from mpi4py import MPI

from ..._support.reporting import logger


def log_guess(comm: MPI.Comm, guess: str, remedy: str) -> None:
    """Log, on the first rank, what ``set_bc`` has guessed and how to state it."""
    if comm.rank == 0:
        logger.info("set_bc guessed that %s. To state it, %s.", guess, remedy)
