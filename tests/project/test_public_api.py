"""The public interface is a promise, and the layers import one way."""

import ast
import inspect
import re
from pathlib import Path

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
    assert described(ours, "boundary", "natural") == described(theirs)


LAYERS = {
    "_support": set(),
    "_pointwise": set(),
    "geometry": {"_pointwise"},
    "_boundary": {"geometry"},
    "_extension": {"_boundary", "_kernels"},
    "_kernels": set(),
    "_assembly": {"_boundary", "_extension", "_pointwise", "_kernels"},
    "_solvers": {"_assembly", "_extension", "_pointwise", "_kernels"},
    "_problems": {"_solvers", "_assembly", "_boundary", "_kernels"},
    "_petsc_api": {"_solvers", "_assembly", "_boundary", "_extension", "_kernels"},
    "_results": {"_assembly", "_boundary", "_extension", "_pointwise", "_kernels"},
    "_regions": {"_boundary", "_kernels"},
    "_refinement": {"_regions", "_boundary"},
    "io": {"_boundary", "geometry"},
    "plot": {"_results", "_assembly", "_boundary", "_extension", "_pointwise"},
}


PACKAGE = Path(pefem.__file__).parent
# Members of named tuples and of the standard library, whose underscore does not mean private.
STANDARD = {"_replace", "_asdict", "_fields_", "_getframe", "_exit"}


def modules(layer):
    return {path: ast.parse(path.read_text()) for path in (PACKAGE / layer).rglob("*.py")}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    for path, tree in modules(layer).items():
        depth = len(path.relative_to(PACKAGE).parts)
        outward = [node for node in nodes(tree, ast.ImportFrom) if node.level == depth]
        assert {n.module.split(".")[0] for n in outward} <= LAYERS[layer] | {"_support"}, path
        assert not [a.name for n in outward for a in n.names if is_private(a.name)], path
        assert "import gmsh" not in path.read_text() or layer == "io", path


def defined_names(trees):
    """The functions and attributes that a package defines."""
    own = {node.name for t in trees for node in nodes(t, ast.FunctionDef)}
    own |= {n.target.id for t in trees for n in nodes(t, ast.AnnAssign) if hasattr(n.target, "id")}
    own |= {
        node.attr
        for t in trees
        for node in nodes(t, ast.Attribute)
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    return own


def foreign_private_names(tree, own):
    """The private attributes that a module uses, beyond its package's own."""
    used = {node.attr for node in nodes(tree, ast.Attribute)}
    by_name = [call for call in nodes(tree, ast.Call) if ast.unparse(call.func) == "getattr"]
    used |= {call.args[1].value for call in by_name if isinstance(call.args[1], ast.Constant)}
    return set(filter(is_private, used)) - own - STANDARD


@pytest.mark.parametrize("layer", LAYERS)
def test_no_package_reads_the_private_attributes_of_another(layer):
    """That goes for DOLFINx's and UFL's too, except in the bridge."""
    trees = modules(layer)
    own = defined_names(trees.values())
    for path, tree in trees.items():
        if path.name != "bridge.py":
            assert not foreign_private_names(tree, own), path
            assert not re.search(r"\bcpp\b", path.read_text()), path


@pytest.mark.parametrize("line", ["boundary._record.eta", "getattr(boundary, '_record')"])
def test_such_a_read_would_be_found(line):
    tree = ast.parse(line)
    own = defined_names([tree, *modules("_assembly").values()])
    assert foreign_private_names(tree, own) == {"_record"}
