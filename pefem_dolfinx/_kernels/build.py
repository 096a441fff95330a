"""Compile the C kernels once, cache the library in DOLFINx's cache folder, and call them."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import default_scalar_type, jit

from .._support.parallel import collective

SCALAR = np.dtype(default_scalar_type)
INDEX = np.dtype(PETSc.IntType)

_HERE = Path(__file__).parent
_C_SUFFIX = {"float64": "", "complex128": " _Complex"}
_loaded: list[ctypes.CDLL] = []


def prepare(comm: MPI.Comm, jit_options: Mapping[str, object] | None = None) -> None:
    """Load the kernels on all ranks. Rank 0 goes first and fills the cache. Collective."""
    given = (jit_options or {}).get("cache_dir")
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if my_turn:
                library(None if given is None else Path(str(given)).expanduser())


@cache
def library(folder: Path | None = None) -> ctypes.CDLL:
    """Load the kernel library from the cache ``folder``, and compile it first if needed.

    Without a folder, return the first library that was loaded, or else use DOLFINx's default cache.
    A library stays loaded for the life of the process.
    """
    if folder is None and _loaded:
        return _loaded[0]
    _loaded.append(ctypes.CDLL(str(_built(folder or jit.get_options()["cache_dir"]))))
    return _loaded[-1]


def _built(folder: Path) -> Path:
    """Return the path of the library in a cache folder. Compile it if it is missing."""
    if SCALAR.name not in _C_SUFFIX:
        raise RuntimeError(
            f"PETSc was built for {SCALAR}, but PE-FEM needs double precision. Use a float64 or "
            "complex128 build of PETSc and DOLFINx."
        )
    flags = ["-O3", "-std=gnu11", "-fopenmp-simd", "-shared", "-fPIC"]
    kind = _C_SUFFIX[SCALAR.name]
    flags += [f"-DSCALAR=double{kind}", f"-DSINGLE=float{kind}", f"-DINDEX={INDEX.name}_t"]
    sources = sorted(_HERE.glob("*.[ch]"))
    # The file name is a hash of the flags, the platform and the sources, so a stale library is
    # never loaded.
    digest = hashlib.sha256(repr((flags, platform.machine(), platform.libc_ver())).encode())
    for source in sources:
        digest.update(source.read_bytes())
    target = folder.absolute() / f"libpefem_{digest.hexdigest()[:24]}.so"
    if not target.exists():
        _compile([*flags, *(str(s) for s in sources if s.suffix == ".c")], target)
    return target


def address(name: str) -> int:
    """Return the address of the C function with this name."""
    return ctypes.cast(getattr(library(), name), ctypes.c_void_p).value or 0


def call(name: str, *arguments: int | np.ndarray) -> None:
    """Call a C function whose arguments are 64-bit integers and pointers to contiguous arrays."""
    if any(isinstance(a, np.ndarray) and not a.flags.c_contiguous for a in arguments):
        raise ValueError(f"{name} was given an array that is not contiguous.")
    getattr(library(), name)(*map(_as_c_argument, arguments))


def _as_c_argument(value: int | np.ndarray) -> ctypes.c_void_p | ctypes.c_int64:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_int64(value)


def _compile(arguments: list[str], target: Path) -> None:
    """Compile in a temporary folder and then rename, so that concurrent jobs need no lock."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder) / target.name
        command = [*_compiler(), *arguments, "-o", str(built), "-lm"]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(
                f"The boundary kernels did not compile with {command[0]}. Set the environment "
                f"variable CC to a working C compiler.\n{result.stderr}"
            )
        built.replace(target)


def _compiler() -> list[str]:
    """Return the command in ``CC``, or else the compiler that built Python, or else ``cc``."""
    chosen = os.environ.get("CC")
    for candidate in [chosen] if chosen else [sysconfig.get_config_var("CC") or "cc", "cc"]:
        command = shlex.split(candidate)
        if shutil.which(command[0]):
            return command
    raise RuntimeError(
        f"The C compiler {chosen or 'cc'} was not found, and the boundary kernels need one. "
        "Install a compiler (Debian, Ubuntu: apt-get install gcc), or set the environment variable "
        "CC to one that is installed."
    )
