"""Call the user's model, and check what it returns."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._boundary.mesh_data import MeshData
from .._results.extrema.extremum import Extremum, landscape_of
from .._support.arrays import Array
from .._support.parallel import collective

Model = Callable[[MeshData, int], tuple[Any, Mapping[str, Any]]]
Outcome = Array | Extremum

_PATIENCE = 20.0  # the seconds for which a rank whose model has failed waits for the others
_USAGE = (
    'model(data, degree) must return its solution and a dict of results, as in `return uh, {"peak":'
    " pefem.maximum(stress, data.boundary)}`. The solution is a Function or a list of them"
)


class Stranded(BaseException):
    """The model has failed on this rank, and the others still wait for it within the model."""


class Run(NamedTuple):
    """One call of the model.

    Attributes:
        data: The mesh.
        degree: The degree.
        solution: What the model has returned as its solution.
        functions: That solution as a flat list.
        outcomes: The named results.
        dofs: The number of dofs in the distinct spaces of the functions.
    """

    data: MeshData
    degree: int
    solution: Any
    functions: list[fem.Function]
    outcomes: dict[str, Outcome]
    dofs: int


def run(model: Model, data: MeshData, degree: int, earlier: Run | None, comm: MPI.Comm) -> Run:
    """Call the model. Collective.

    Args:
        model: The model.
        data: The mesh.
        degree: The degree.
        earlier: The last run, with which this one must be comparable.
        comm: A communicator of the mesh's ranks that the model does not use.
    """
    error = None
    try:
        returned = model(data, degree)
    except Exception as caught:
        error = caught
    _meet(comm, error)
    with collective(comm):
        if error is not None:
            raise error
        result = _checked(returned, data, degree)
        if earlier is not None:
            _check_comparable(result, earlier)
    _check_the_same_on_all_ranks(result, comm)
    return result._replace(outcomes=_of_rank_0(result.outcomes, comm))


def _meet(comm: MPI.Comm, error: Exception | None) -> None:
    """Wait for all ranks to leave the model, which they never do if one has failed alone."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while error is not None and not request.Test():
        if time.monotonic() > deadline:
            raise Stranded("The model of converge failed on some ranks only.") from error
        time.sleep(0.01)
    request.Wait()


def _checked(returned: object, data: MeshData, degree: int) -> Run:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"{_USAGE}. It returned a {type(returned).__name__}.")
    solution, results = returned
    functions = _flattened(solution)
    if not (functions and isinstance(results, Mapping) and results):
        raise TypeError(f"{_USAGE}, and neither it nor the dict may be empty.")
    outcomes = {name: _outcome(name, value) for name, value in results.items()}
    meshes = [landscape_of(e).record.mesh for e in outcomes.values() if isinstance(e, Extremum)]
    has_the_mesh = any(u.function_space.mesh is data.mesh for u in functions)
    if not has_the_mesh or any(msh is not data.mesh for msh in meshes):
        raise ValueError(
            "The model's solution or one of its extrema is not on the mesh that the model was "
            "given. Create all spaces and select all faces from the model's own argument. Call "
            "split_regions and symmetrize before converge."
        )
    # The parts of a mixed function have the index map of the whole.
    sizes = {u.x.index_map: u.x.block_size for u in functions}
    dofs = sum(index_map.size_global * bs for index_map, bs in sizes.items())
    return Run(data, degree, solution, functions, outcomes, dofs)


def _flattened(solution: object) -> list[fem.Function]:
    if isinstance(solution, list | tuple):
        return [u for item in solution for u in _flattened(item)]
    if not isinstance(solution, fem.Function):
        raise TypeError(f"{_USAGE}, not a {type(solution).__name__}.")
    return [solution]


def _outcome(name: str, value: Any) -> Outcome:
    if isinstance(value, Extremum):
        return value
    array = np.array(value)
    if array.dtype.kind not in "iufc" or not array.size:
        raise TypeError(
            f"The result {name!r} must be a number, an array of numbers, or what pefem.maximum or "
            f"pefem.minimum returns, not a {type(value).__name__}. Compute a functional with "
            "pefem.integrate, and give each extremum a name of its own."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"The result {name!r} is not finite: {array}.")
    return array


def _kinds(result: Run) -> dict[str, object]:
    """Return the shape of each result, or the word for an extremum."""
    return {name: getattr(value, "shape", "extremum") for name, value in result.outcomes.items()}


def _check_comparable(result: Run, earlier: Run) -> None:
    if _kinds(result) != _kinds(earlier):
        raise ValueError(
            f"The model must return the same results in each call, but it returned "
            f"{_kinds(earlier)} and then {_kinds(result)}."
        )
    if result.data is earlier.data and result.dofs <= earlier.dofs:
        raise ValueError(
            f"The model's solution has {result.dofs} dofs at degree {result.degree}, and had "
            f"{earlier.dofs} at degree {earlier.degree}. Create its spaces with the given degree."
        )


def _check_the_same_on_all_ranks(result: Run, comm: MPI.Comm) -> None:
    """Raise an error if a result is a rank's own share, as that of ``assemble_scalar`` is."""
    numbers = {name: v for name, v in result.outcomes.items() if not isinstance(v, Extremum)}
    (kinds, first), *others = comm.allgather((_kinds(result), numbers))
    for their_kinds, theirs in others:
        if their_kinds != kinds:
            raise ValueError("The model must return the same results on all ranks.")
        for name, value in first.items():
            if np.abs(theirs[name] - value).max() > 1e-9 * np.abs(value).max():
                raise ValueError(
                    f"The result {name!r} differs between the ranks. Compute it with "
                    "pefem.integrate, evaluate or maximum, or reduce it with comm.allreduce."
                )


def _of_rank_0(outcomes: dict[str, Outcome], comm: MPI.Comm) -> dict[str, Outcome]:
    """Give all ranks the same order and the same digits, so that they take the same decisions."""
    shared = comm.bcast({n: None if isinstance(v, Extremum) else v for n, v in outcomes.items()})
    return {name: outcomes[name] if value is None else value for name, value in shared.items()}
