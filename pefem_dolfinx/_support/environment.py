"""The check that a usable DOLFINx is installed."""

_HOW = (
    "Install it with `conda install -c conda-forge fenics-dolfinx=0.11 python-gmsh`, or use the "
    "container dolfinx/dolfinx:v0.11.0. On Linux x86-64 with Python 3.12 or later, "
    '`pip install ".[wheels]"` in the pefem_dolfinx checkout installs a third-party build.'
)


def require_dolfinx() -> None:
    """Import MPI, then DOLFINx, in the order that the DOLFINx wheels need."""
    try:
        import mpi4py.MPI  # noqa: F401
        import petsc4py  # noqa: F401

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"pefem_dolfinx needs DOLFINx 0.11 with PETSc ({error}). {_HOW}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"pefem_dolfinx needs DOLFINx 0.11, not {dolfinx.__version__}. {_HOW}")


require_dolfinx()
