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

from .._support.reporting import Progress, logger

Gmsh = Any
"""The ``gmsh`` module, or the :class:`Remote` that stands for it."""

Model = Any
"""Its ``model``."""

# By these an MPI library finds its job. A gmsh that is linked with MPI must not join ours.
_LAUNCHER_VARIABLES = ("PMI", "OMPI", "PRTE_", "HYDRA_")


class Remote:
    """Stands for the ``gmsh`` module, or a part of it. Takes positional arguments only."""

    def __init__(self, call: Callable[[str, tuple[Any, ...]], Any], name: str = "") -> None:
        self._call, self._name = call, name

    def __getattr__(self, name: str) -> "Remote":
        return Remote(self._call, f"{self._name}.{name}".lstrip("."))

    def __call__(self, *arguments: Any) -> Any:
        return self._call(self._name, arguments)


@contextmanager
def gmsh_session(label: str) -> Iterator[Remote]:
    """A fresh gmsh. ``label`` names the file in progress lines and errors."""
    spec = importlib.util.find_spec("gmsh")
    if spec is None or spec.origin is None:
        raise ImportError("Reading CAD and .msh files needs gmsh. Run `pip install gmsh`.")
    paths = [str(Path(spec.origin).parent), *filter(None, sys.path)]
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES)
    }
    ours, theirs = Pipe()
    with ours, tempfile.TemporaryFile() as log, Progress(f"Reading {label}") as progress:
        with theirs:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    Path(__file__).with_name("_worker.py"),
                    str(theirs.fileno()),
                ],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment | {"PYTHONPATH": os.pathsep.join(paths)},
            )

        def last_line() -> str:
            tail = os.pread(log.fileno(), 400, max(os.fstat(log.fileno()).st_size - 400, 0))
            return ["", *tail.decode(errors="replace").strip().splitlines()][-1].split(": ", 1)[-1]

        def call(name: str, arguments: tuple[Any, ...]) -> Any:
            try:
                ours.send((name, arguments))
                while not ours.poll(0.25):
                    progress.update(last_line())
                succeeded, result = ours.recv()
            except (EOFError, OSError):
                succeeded, result = False, f'it stopped after "{last_line()}"'
            if not succeeded and name == "initialize":
                raise ImportError(
                    f"gmsh does not start: {result}. Install the library that it names (Debian, "
                    "Ubuntu: libglu1-mesa libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1)."
                )
            if not succeeded:
                raise RuntimeError(
                    f"gmsh failed on {label}: {result}. Open the file in gmsh to see the fault, "
                    "export it again, or try another h or cells_per_turn."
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
