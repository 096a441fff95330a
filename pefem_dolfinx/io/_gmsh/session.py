"""gmsh in a process of its own.

gmsh has one global state, and a damaged file can crash it. In another process it cannot disturb
the user's own gmsh session, and its crash becomes an error that all ranks hear of.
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
"""The ``gmsh`` module, or the :class:`Remote` that stands for it."""

Model = Any
"""Its ``model``."""

Value = Any
"""An argument or a result of one of its functions."""

# By these an MPI library finds its job. A gmsh that is linked with MPI must not join ours.
_LAUNCHER_VARIABLES = ("PMI", "OMPI", "PRTE_", "HYDRA_")
_PATIENCE, _PER_CELL = 20.0, 3e-4  # in seconds


class GmshError(RuntimeError):
    """A call has failed.

    Attributes:
        cause: gmsh's own words.
        crashed: Whether the process has ended.
    """

    def __init__(self, message: str, cause: str = "", crashed: bool = False) -> None:
        super().__init__(message)
        self.cause = cause
        self.crashed = crashed


class Remote:
    """Stands for the ``gmsh`` module, or a part of it. Takes positional arguments only."""

    def __init__(self, call: Callable[[str, tuple[Value, ...]], Value], name: str = "") -> None:
        self._call = call
        self._name = name

    def __getattr__(self, name: str) -> "Remote":
        return Remote(self._call, f"{self._name}.{name}".lstrip("."))

    def __call__(self, *arguments: Value) -> Value:
        return self._call(self._name, arguments)


@contextmanager
def gmsh_session(label: str) -> Iterator[Remote]:
    """A fresh gmsh. ``label`` names the file in progress lines and errors."""
    environment = _environment()
    ours, theirs = Pipe()
    with ours, tempfile.TemporaryFile() as log, Progress(f"Reading {label}") as progress:
        with theirs:
            worker = Path(__file__).with_name("worker.py")
            process = subprocess.Popen(
                [sys.executable, "-P", worker, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
            )

        def call(name: str, arguments: tuple[Value, ...]) -> Value:
            crashed = False
            try:
                ours.send((name, arguments))
                while not ours.poll(0.25):
                    progress.update(_last_line(log.fileno()))
                succeeded, result = ours.recv()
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


def allow(gmsh: Gmsh, cells: float) -> None:
    """Have gmsh stopped if it works silently for far longer than a mesh of this size needs.

    On some faults it loops forever. The time is that of the processor, so load does not count.
    """
    gmsh.option.setNumber("General.Terminal", 1)  # whatever a script has set
    gmsh.option.setNumber("General.Verbosity", 5)
    gmsh.limit_silence(_PATIENCE + _PER_CELL * cells)


def _environment() -> dict[str, str]:
    """That of the worker, which finds our gmsh but not our MPI job."""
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
    """What gmsh last wrote to a file, without the ``Info : `` or ``Error : `` before it."""
    tail = os.pread(descriptor, 400, max(os.fstat(descriptor).st_size - 400, 0))
    lines = tail.decode(errors="replace").strip().splitlines()
    return lines[-1].split(": ", 1)[-1] if lines else ""
