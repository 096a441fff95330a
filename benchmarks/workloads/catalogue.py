"""The workloads' names and sizes, and the peers' best settings for each."""

from dataclasses import dataclass

from benchmarks.harness.cases import Case
from benchmarks.workloads.data import K

SCALAR, VECTOR = 0.09, 0.138  # cell sizes for 100,000 to 150,000 dofs
TIMED_STEPS, FIRST_STEPS = 100, 30  # of the small time loops


@dataclass(frozen=True)
class Entry:
    """A contestant's cell size, and its variants with the best first.

    A peer's size gives about our error, so that little rests on the scaling to equal error.
    """

    h: float
    variants: tuple = ("defaults",)


@dataclass(frozen=True)
class Workload:
    title: str
    ours: Entry
    curved: Entry
    ngsolve: Entry | None = None
    domain: str = "ball"
    steps: int = 1  # the time is reported for one of so many


def entry(h, *variants):
    return Entry(h, variants)


def scalar(title, curved, ngsolve):
    return Workload(title, Entry(SCALAR), entry(SCALAR, *curved), entry(0.078, *ngsolve))


def vector(title, curved, ngsolve):
    return Workload(title, Entry(VECTOR), entry(VECTOR, *curved), entry(0.112, *ngsolve))


def small(title, domain, h, curved, steps=1):
    return Workload(title, Entry(h), entry(h, *curved), domain=domain, steps=steps)


LARGE = {
    "poisson": scalar("Poisson", ["icc"], ["gauss-seidel", "bddc"]),
    "coefficient": scalar("a variable coefficient", ["icc"], ["gauss-seidel", "bddc"]),
    "convection": scalar("strong convection", ["bcgs-ilu"], ["gmres-patches"]),
    "elasticity": vector("elasticity", ["icc", "gamg"], ["two-level"]),
    "incompressible": vector("elasticity, ν = 0.499", ["cholesky"], ["patches"]),
    "stokes": vector("Stokes, a mixed element", ["minres-icc"], ["two-level"]),
    "stokes_blocks": vector("Stokes, block forms", ["minres-icc"], ["two-level"]),
    "neo_hooke": vector("neo-Hooke", ["bfgs-icc"], ["two-level"]),
    "heat": scalar("heat, 50 steps", ["icc-pod"], ["gauss-seidel"]),
    "modes": Workload(
        "six elastic modes",
        Entry(VECTOR),
        entry(0.16, "lobpcg-icc", "shift-invert"),
        entry(0.135, "multigrid"),
    ),
}
SMALL = {
    "small_heat": small(
        "a step of the heat equation", "disk", 0.058, ["petsc-cholesky"], TIMED_STEPS
    ),
    "small_flow": small(
        "a step of a flow past a cylinder", "channel", 1.6, ["petsc-cholesky"], TIMED_STEPS
    ),
    "small_newton": small("a neo-Hookean solve", "disk", 0.083, ["newton-cholesky"]),
}
WORKLOADS = LARGE | SMALL


def case_of(name, h):
    return Case(WORKLOADS[name].domain, h, K, name)


def warm_up_case(name, h):
    """A problem that fills the compile caches: coarse, but beyond the sizes that we solve by LU."""
    return case_of(name, max(h, 2.2 * LARGE[name].ours.h) if name in LARGE else h)
