"""The public function ``converge``."""

from numbers import Integral, Real

from .._boundary.mesh_data import MeshData, record_of
from .._support.reporting import warn
from .._support.tables import first_few
from .result import Convergence, complaints
from .runs import Model
from .study import Study

_MOST_ROUNDS = 40


def converge(
    model: Model, data: MeshData, *, rtol: float = 0.01, degree: int = 3, max_dofs: int = 2_000_000
) -> Convergence:
    """Raise the degree and refine the mesh, until each result of a model meets a tolerance.

    Collective. Each round compares two or three degrees on one mesh, which gives an error estimate
    for any model. Rank 0 prints a line for each round. A result that is singular is named with its
    place, and the rounds go on for the others.

    The estimate covers the error of the elements. It knows nothing of errors in the loads, the
    materials or the time steps, or of a boundary that is itself approximate.

    Args:
        model: A function ``model(data, degree)`` that solves on ``data`` with elements of that
            degree. It returns its solution, which is a ``Function`` or a list of them, and a dict
            of named results. A result is a number or an array that is the same on all ranks, or
            what :func:`maximum` or :func:`minimum` returns. The model must create its spaces and
            select its faces anew in each call.
        data: The first mesh. It may come from :func:`split_regions` or :func:`symmetrize`.
        rtol: The relative tolerance for all results.
        degree: The lowest degree to run. The degree rises to 5, or to ``degree + 2`` if that is
            more.
        max_dofs: No later run is started if its solution would have more dofs than this.

    Returns:
        A :class:`Convergence`, with the ``values``, ``errors``, ``solution`` and ``data`` of the
        last round.

    Raises:
        TypeError: If ``model`` is not callable or returns something else than described, or
            ``data`` is not a :class:`MeshData`.
        ValueError: If an argument is out of range, or the model's first solution is on another
            mesh. Any error from the first call of the model is raised too.

    Warns:
        AccuracyWarning: If a result is singular or zero, ``max_dofs`` is reached, or a later call
            of the model fails. The best finished round is then returned.

    Example:
        The solution of −Δu = exp(x) on the unit disk, with u = 0 on the circle, has the integral
        π I₂(1) = 0.42646.

        >>> import contextlib
        >>> def model(data, degree):
        ...     V = fem.functionspace(data.mesh, ("Lagrange", degree))
        ...     u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ...     f = ufl.exp(ufl.SpatialCoordinate(data.mesh)[0])
        ...     uh = pefem.LinearProblem(
        ...         ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ...         ufl.inner(f, v) * ufl.dx,
        ...         bcs=[pefem.dirichletbc(0.0, data.faces(), V)],
        ...         boundary=data.boundary,
        ...         petsc_options_prefix="disk_",
        ...     ).solve()
        ...     return uh, {"integral": pefem.integrate(uh * ufl.dx, data.boundary).real}
        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> with contextlib.redirect_stdout(None):  # without the line of each round
        ...     result = pefem.converge(model, data, rtol=1e-5)
        >>> print(f"{result.values['integral']:.5f}", result.converged["integral"])
        0.42646 True
    """
    _check_arguments(model, rtol, degree, max_dofs)
    comm = record_of(data).mesh.comm.Dup()
    study = Study(model, rtol, int(degree), max_dofs, comm)
    failure = None
    reason = f"after {_MOST_ROUNDS} rounds"
    try:
        study.start(data)
        while study.rounds[-1].open_results and len(study.rounds) < _MOST_ROUNDS:
            try:
                if not study.advance():
                    reason = f"at {study.last.dofs:,} dofs, since the next round would exceed "
                    reason += f"max_dofs={max_dofs:,.0f}"
                    break
            except Exception as error:
                failure = error
                reason = f"because the next round failed with {type(error).__name__}: {error}"
                break
            if comm.rank == 0:
                print(study.rounds[-1].line(len(study.rounds)), flush=True)
    finally:
        comm.Free()
    for message in complaints(study.best[0]):
        warn(message)
    if names := study.best[0].open_results:
        warn(
            f"converge has not met the tolerance for {first_few(list(map(repr, names)), 5)}. It "
            f"returns its best finished round, and stopped {reason.rstrip('.')}."
        )
    return Convergence(study.rounds, study.best, rtol, failure)


def _check_arguments(model: Model, rtol: float, degree: int, max_dofs: float) -> None:
    if not callable(model):
        raise TypeError(
            f"model must be a function model(data, degree), not a {type(model).__name__}. Pass the "
            "function itself, and the mesh second."
        )
    if not (isinstance(rtol, Real) and 0 < rtol < 1):
        raise ValueError(f"rtol must be between 0 and 1, such as 0.01 for 1 %, not {rtol!r}.")
    if not (isinstance(degree, Integral) and degree >= 1):
        raise ValueError(f"degree must be a whole number, 1 or more, not {degree!r}.")
    if not (isinstance(max_dofs, Real) and max_dofs > 0):
        raise ValueError(f"max_dofs must be a positive number, not {max_dofs!r}.")
