"""Compile the C kernels once, cache the library in DOLFINx's cache folder, and call them."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import default_scalar_type, jit

from .._support.parallel import collective
from .._support.reporting import logger

SCALAR = np.dtype(default_scalar_type)
INDEX = np.dtype(PETSc.IntType)
SINGLE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)

_HERE = Path(__file__).parent
_C_SUFFIX = {"float64": "", "complex128": " _Complex"}
_DTYPES = {
    "scalar": SCALAR,
    "single": SINGLE,
    "double": np.dtype(np.float64),
    "index_t": INDEX,
    **{f"{name}_t": np.dtype(name) for name in ("int32", "int64", "uint32", "uint64")},
}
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
    """Return the path of the library in a cache folder. Compile it if it is missing or damaged."""
    if SCALAR.name not in _C_SUFFIX:
        raise RuntimeError(
            f"PETSc was built for {SCALAR}, but PE-FEM needs double precision. Use a float64 or "
            "complex128 build of PETSc and DOLFINx."
        )
    flags = ["-O3", "-std=gnu11", "-fopenmp-simd", "-shared", "-fPIC"]
    kind = _C_SUFFIX[SCALAR.name]
    flags += [f"-DSCALAR=double{kind}", f"-DSINGLE=float{kind}", f"-DINDEX={INDEX.name}_t"]
    sources = sorted(_HERE.glob("*.[ch]"))
    # The file name begins with a hash of the flags, the platform and the sources, so a stale
    # library is never loaded. It ends with a checksum, because loading a damaged one can crash.
    digest = hashlib.sha256(repr((flags, platform.machine(), platform.libc_ver())).encode())
    for source in sources:
        digest.update(source.read_bytes())
    stem = f"libpefem_{digest.hexdigest()[:24]}"
    cached = sorted(folder.absolute().glob(f"{stem}_*.so"))
    for path in cached:
        with suppress(OSError):
            if path.name == _name_with_checksum(stem, path):
                return path
    if cached:
        logger.warning("The cached library %s is damaged, and is compiled again.", cached[0])
    arguments = [*flags, *(str(s) for s in sources if s.suffix == ".c")]
    return _compile(arguments, folder.absolute(), stem)


def _name_with_checksum(stem: str, path: Path) -> str:
    return f"{stem}_{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.so"


def address(name: str) -> int:
    """Return the address of the C function with this name."""
    return ctypes.cast(getattr(library(), name), ctypes.c_void_p).value or 0


def call(name: str, *arguments: int | np.ndarray) -> None:
    """Call a C function whose arguments are 64-bit integers and pointers to contiguous arrays.

    The arguments are checked against the function's declaration. An integer in place of an array is
    an address.
    """
    converted: list[ctypes.c_void_p | ctypes.c_int64] = []
    for value, (declared, dtype) in zip(arguments, _parameters(name), strict=True):
        if not isinstance(value, np.ndarray):
            converted.append(ctypes.c_int64(value))
            continue
        if "*" not in declared or (dtype is not None and value.dtype != dtype):
            raise TypeError(f"{name} was given an array of {value.dtype} for `{declared}`.")
        if not value.flags.c_contiguous:
            raise ValueError(f"{name} was given an array that is not contiguous for `{declared}`.")
        converted.append(ctypes.c_void_p(value.ctypes.data))
    getattr(library(), name)(*converted)


@cache
def _parameters(name: str) -> list[tuple[str, np.dtype | None]]:
    """Return the declaration of each parameter of a C function, and its dtype unless a struct."""
    sources = "".join(path.read_text("utf-8") for path in _HERE.glob("*.c"))
    (listed,) = re.findall(rf"\b(?:void|int|int64_t) {name}\((.*?)\)", sources, re.DOTALL)
    declarations = [" ".join(text.split()) for text in listed.split(",")]
    return [(text, _DTYPES.get(text.removeprefix("const ").split()[0])) for text in declarations]


def _compile(arguments: list[str], cache_folder: Path, stem: str) -> Path:
    """Compile in a temporary folder and then rename, so that concurrent jobs need no lock."""
    cache_folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache_folder) as folder:
        built = Path(folder) / f"{stem}.so"
        command = [*_compiler(), *arguments, "-o", str(built), "-lm"]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(
                f"The boundary kernels did not compile with {command[0]}. Set the environment "
                f"variable CC to a working C compiler.\n{result.stderr}"
            )
        return built.replace(cache_folder / _name_with_checksum(stem, built))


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
