"""Every test runs on one rank and under mpirun, unless it is marked ``serial``.

On several ranks, or if it ``launches`` them, a test runs a quarter of its cases unless it is marked
``every_case``.
``make test`` runs that same quarter of the tests that are marked ``quick``.
"""

import gc
import sys
from collections import defaultdict
from functools import cache
from importlib import metadata
from pathlib import Path
from random import Random

from mpi4py import MPI

import pytest
from dolfinx import jit
from hypothesis import HealthCheck, Phase, settings

COMM = MPI.COMM_WORLD

# All ranks must draw the same examples, and none may stop to shrink on its own.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25 if COMM.size == 1 else 8,
    phases=[Phase.explicit, Phase.generate, *([Phase.shrink] if COMM.size == 1 else [])],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Test workers share the cache, so one may wait for another's build.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")
# For each form that it builds, setuptools would read all installed packages' entry points anew.
metadata.entry_points = cache(metadata.entry_points)


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="on several ranks too, not a quarter")
    parser.addoption(
        "--suite",
        choices=["all", "quick", "rest"],
        default="all",
        help="quick: the sampled cases of the tests marked quick; rest: all other cases",
    )


def sampled_cases(items):
    """A quarter of each test's cases, or all of them if it is marked ``every_case``."""
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("every_case"):
            launches = item.get_closest_marker("launches") is not None
            cases[item.path, item.originalname, launches].append(item)
    # By seeded draw, since every fourth case could miss a parameter's value altogether.
    left_out = {c for all_ in cases.values() for c in Random(0).sample(all_, 3 * len(all_) // 4)}
    return set(items) - left_out


@pytest.hookimpl(tryfirst=True)  # before -m and -k, so that the sample does not depend on them
def pytest_collection_modifyitems(config, items):
    sample = sampled_cases(items)
    suite = config.getoption("--suite")

    def runs(item):
        if COMM.size > 1 and item.get_closest_marker("serial"):
            return False
        is_quick = item in sample and item.get_closest_marker("quick") is not None
        if suite != "all" and is_quick != (suite == "quick"):
            return False
        on_several = COMM.size > 1 or item.get_closest_marker("launches")
        return item in sample or not on_several or config.getoption("--all-cases")

    items[:] = filter(runs, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    result = yield
    COMM.barrier()  # not after a failure, which must reach the exit that ends the job
    return result


@pytest.fixture(autouse=True, scope="module")
def release_meshes(request):
    """MPICH has 2,048 communicators, and on several ranks each cached mesh holds some.

    When none is left, MUMPS crashes.
    """
    yield
    if COMM.size > 1:
        helpers = [name for name in sys.modules if name.startswith("tests.support.")]
        for name in sorted({request.module.__name__, *helpers} & sys.modules.keys()):
            for item in vars(sys.modules[name]).values():
                if hasattr(item, "cache_clear") and item.__module__ == name:
                    item.cache_clear()
        gc.collect()


@pytest.fixture
def folder(tmp_path):
    """A folder that all ranks share."""
    return Path(COMM.bcast(str(tmp_path)))
