"""Run gmsh in a separate process.

gmsh has one global state, and a damaged file can crash it. In a separate process it cannot disturb
the user's own gmsh session, and a crash becomes an error that is raised on all ranks.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from ..._support.reporting import Progress, logger
from .worker import STUCK

Gmsh = Any
"""The ``gmsh`` module, or a :class:`Remote` proxy for it."""

Model = Any
"""``gmsh.model``, or a proxy for it."""

Value = Any
"""An argument or a result of a gmsh function."""

# The prefixes of the environment variables by which an MPI library finds its job. They are removed
# for the worker, because a gmsh that is linked with MPI must not join the user's job.
_LAUNCHER_VARIABLES = ("PMI", "OMPI", "PRTE_", "HYDRA_")
_PATIENCE = 20.0  # the processor time in seconds for which gmsh may write no output
_PER_CELL = 3e-4  # the additional seconds for each expected cell


class GmshError(RuntimeError):
    """A call to gmsh has failed.

    Attributes:
        cause: gmsh's own error message.
        crashed: Whether the gmsh process has ended.
    """

    def __init__(self, message: str, cause: str = "", crashed: bool = False) -> None:
        super().__init__(message)
        self.cause = cause
        self.crashed = crashed


class Remote:
    """A proxy for the ``gmsh`` module or a member of it. Calls take positional arguments only."""

    def __init__(self, call: Callable[[str, tuple[Value, ...]], Value], name: str = "") -> None:
        self._call = call
        self._name = name

    def __getattr__(self, name: str) -> "Remote":
        return Remote(self._call, f"{self._name}.{name}".lstrip("."))

    def __call__(self, *arguments: Value) -> Value:
        return self._call(self._name, arguments)


@contextmanager
def gmsh_session(label: str) -> Iterator[Remote]:
    """Start a gmsh process, and yield its proxy. ``label`` names the file in messages."""
    environment = _environment()
    connection, worker_end = Pipe()
    with connection, tempfile.TemporaryFile() as log, Progress(f"Reading {label}") as progress:
        with worker_end:
            worker = Path(__file__).with_name("worker.py")
            process = subprocess.Popen(
                [sys.executable, "-P", worker, str(worker_end.fileno())],
                pass_fds=[worker_end.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
            )

        def call(name: str, arguments: tuple[Value, ...]) -> Value:
            crashed = False
            try:
                connection.send((name, arguments))
                while not connection.poll(0.25):
                    progress.update(_last_line(log.fileno()))
                succeeded, result = connection.recv()
            except (EOFError, OSError):
                how = "got stuck" if process.wait() == STUCK else "stopped"
                succeeded = False
                result = f'it {how} after "{_last_line(log.fileno())}"'
                crashed = True
            if not succeeded and name == "initialize":
                raise ImportError(
                    f"gmsh does not start: {result}. Install the library that it names (Debian, "
                    "Ubuntu: libglu1-mesa libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1)."
                )
            if not succeeded:
                raise GmshError(
                    f"gmsh failed on {label}: {result}. Open the file in gmsh to see the fault, "
                    "export it again, or try another h or cells_per_turn.",
                    " ".join(result.split()),
                    crashed,
                )
            return result

        try:
            gmsh = Remote(call)
            gmsh.initialize([], False)
            yield gmsh
        finally:
            process.kill()
            process.wait()
            log.seek(0)
            logger.debug("gmsh said:\n%s", log.read().decode(errors="replace"))


def set_time_limit(gmsh: Gmsh, cells: float) -> None:
    """Stop gmsh if it writes no output for far longer than a mesh with ``cells`` cells needs.

    gmsh loops forever on some defects. The limit is on processor time, so it does not depend on the
    load of the machine.
    """
    gmsh.option.setNumber("General.Terminal", 1)  # whatever a script has set
    gmsh.option.setNumber("General.Verbosity", 5)
    gmsh.limit_silence(_PATIENCE + _PER_CELL * cells)


def _environment() -> dict[str, str]:
    """Return the worker's environment: the path to the same gmsh, and no MPI job variables."""
    spec = importlib.util.find_spec("gmsh")
    if spec is None or spec.origin is None:
        raise ImportError("Reading CAD and .msh files needs gmsh. Run `pip install gmsh`.")
    paths = [str(Path(spec.origin).parent), *filter(None, sys.path)]
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES)
    }
    return inherited | {"PYTHONPATH": os.pathsep.join(paths)}


def _last_line(descriptor: int) -> str:
    """Return the last line of gmsh's log, without its ``Info : `` or ``Error : `` prefix."""
    tail = os.pread(descriptor, 400, max(os.fstat(descriptor).st_size - 400, 0))
    lines = tail.decode(errors="replace").strip().splitlines()
    return lines[-1].split(": ", 1)[-1] if lines else ""
