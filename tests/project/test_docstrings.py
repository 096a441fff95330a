"""The public docstrings are complete, and their examples run."""

import doctest
import inspect
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import pefem_dolfinx as pefem
from tests.support import public
from tests.support.paths import ROOT

CALLABLES = public.callables()
WITH_EXAMPLES = [name for name, item in CALLABLES.items() if ">>>" in inspect.getdoc(item)]
# The imports that docs/api.md says all examples assume.
IMPORTS = {"MPI": MPI, "np": np, "ufl": ufl, "fem": fem, "mesh": mesh, "pefem": pefem}


def section(item, title):
    """The text under a heading of a docstring, or an empty string."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", inspect.getdoc(item) + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.serial
@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_gives_arguments_and_result(name):
    item = CALLABLES[name]
    if name.rpartition(".")[2] in public.NOT_CONSTRUCTED:
        assert inspect.getdoc(item)
        return
    signature = inspect.signature(item)
    text = section(item, "Args") or section(item, "Attributes")
    described = set(re.findall(r"^    \**(\w+)(?: \(.*\))?:", text, re.M))
    assert set(signature.parameters) - {"self"} <= described
    if not inspect.isclass(item) and signature.return_annotation not in (None, "None"):
        assert section(item, "Returns")


@pytest.mark.serial
def test_every_function_and_problem_class_has_an_example():
    main = [
        name
        for name in CALLABLES
        if name.rpartition(".")[0] in ("pefem_dolfinx", "pefem_dolfinx.io")
    ]
    main = [name for name in main if name.rpartition(".")[2] not in public.NOT_CONSTRUCTED]
    assert set(main) - {"pefem_dolfinx.MeshData"} <= set(WITH_EXAMPLES)


@pytest.mark.quick
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example(name, folder, monkeypatch):
    """It runs in a copy of the checkout's root, and prints the same on every rank."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / "demos").symlink_to(ROOT / "demos")
    MPI.COMM_WORLD.barrier()
    monkeypatch.chdir(folder)
    text = inspect.getdoc(CALLABLES[name])
    example = doctest.DocTestParser().get_doctest(text, dict(IMPORTS), name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.FAIL_FAST
    result = doctest.DocTestRunner(optionflags=flags).run(example)
    assert result.attempted and not result.failed
