"""The public names and arguments are a promise, and follow those of DOLFINx."""

import inspect

import dolfinx
import pytest
from dolfinx.fem import petsc

import pefem_dolfinx as pefem
from tests.support.paths import ROOT
from tests.support.public import MODULES, NOT_CONSTRUCTED, members

pytestmark = pytest.mark.serial

PUBLIC = ROOT / "tests" / "public_interface.txt"


def arguments(item):
    parameters = inspect.signature(item).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return text.replace(repr(dolfinx.default_scalar_type), "default_scalar_type")


def interface():
    for module in MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(item) or name == "AccuracyWarning":
                yield path
                continue
            yield path + ("" if name in NOT_CONSTRUCTED else arguments(item))
            for member in members(item) if inspect.isclass(item) else ():
                value = getattr(item, member, None)
                yield f"{path}.{member}{arguments(value) if callable(value) else ''}"


@pytest.mark.quick
def test_the_public_names_and_arguments_are_pinned():
    """Lines may be added to the list. None may change or go."""
    assert list(interface()) == PUBLIC.read_text().splitlines()


@pytest.mark.parametrize("name", ["LinearProblem", "NonlinearProblem"])
def test_problems_take_the_arguments_of_dolfinx(name):
    ours, theirs = getattr(pefem, name), getattr(petsc, name)
    assert described(ours, "boundary", "natural") == described(theirs)
    assert set(members(theirs)) <= set(members(ours))


def described(function, *without):
    parameters = inspect.signature(function).parameters.values()
    return [(p.name, p.kind, p.default) for p in parameters if p.name not in without]


@pytest.mark.parametrize("name", sorted(set(pefem.petsc.__all__) - {"create_solver"}))
def test_free_functions_take_the_arguments_of_dolfinx(name):
    ours, theirs = getattr(pefem.petsc, name), getattr(petsc, name)
    assert described(ours) == described(theirs)
    for kind, variant in getattr(theirs, "registry", {}).items():  # with a matrix or vector first
        assert described(ours.registry[kind]) == described(variant)


@pytest.mark.parametrize("name", ["form", "assemble_scalar"])
def test_so_do_those_for_forms(name):
    ours, theirs = getattr(pefem, name), getattr(dolfinx.fem, name)
    assert described(ours, "boundary", "natural", "bcs") == described(theirs)
