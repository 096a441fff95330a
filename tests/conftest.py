"""Every test runs on one rank and under mpirun, unless it is marked ``serial``.

On several ranks a test runs a quarter of its cases, unless it is marked ``every_case``.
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


def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    if config.getoption("--all-cases"):
        return
    cases = defaultdict(list)
    for item in items:
        on_several = COMM.size > 1 or item.get_closest_marker("launches")
        if on_several and not item.get_closest_marker("every_case"):
            cases[item.path, item.originalname].append(item)
    # By seeded draw, since every fourth case could miss a parameter's value altogether.
    left_out = [c for all_ in cases.values() for c in Random(0).sample(all_, 3 * len(all_) // 4)]
    items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    result = yield
    COMM.barrier()  # not after a failure, which must reach the exit that ends the job
    return result


@pytest.fixture(autouse=True, scope="module")
def release_meshes(request):
    """MPICH has 2,048 communicators, and on several ranks each cached mesh holds some."""
    yield
    if COMM.size > 1:
        for name in {
            request.module.__name__,
            "tests.support.families",
            "tests.support.materials",
        } & sys.modules.keys():
            for item in vars(sys.modules[name]).values():
                if hasattr(item, "cache_clear") and item.__module__ == name:
                    item.cache_clear()
        gc.collect()


@pytest.fixture
def folder(tmp_path):
    """A folder that all ranks share."""
    return Path(COMM.bcast(str(tmp_path)))
