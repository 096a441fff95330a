"""The public interface is a promise, and the layers import one way."""

import ast
import inspect
from pathlib import Path

import pytest
from dolfinx.fem import petsc

import pefem_dolfinx as pefem

pytestmark = pytest.mark.serial

PUBLIC = Path(__file__).with_name("public_interface.txt")


def members(kind):
    fields = getattr(kind, "__dataclass_fields__", ())
    return sorted(name for name in {*dir(kind), *fields} if not name.startswith("_"))


def arguments(item):
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def interface():
    for module in (pefem, pefem.geometry, pefem.io, pefem.plot):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(item) or name == "AccuracyWarning":
                yield path
                continue
            yield path + (
                "" if name in ("Shape", "BoundaryCondition", "Report") else arguments(item)
            )
            for member in members(item) if inspect.isclass(item) else ():
                value = getattr(item, member, None)
                yield f"{path}.{member}{arguments(value) if callable(value) else ''}"


def test_the_public_names_and_arguments_are_pinned():
    """Lines may be added to the list. None may change or go."""
    assert list(interface()) == PUBLIC.read_text().splitlines()


@pytest.mark.parametrize("name", ["LinearProblem", "NonlinearProblem"])
def test_problems_take_the_arguments_of_dolfinx(name):
    ours, theirs = getattr(pefem, name), getattr(petsc, name)

    def described(kind):
        return [(p.name, p.kind, p.default) for p in inspect.signature(kind).parameters.values()]

    assert [p for p in described(ours) if p[0] not in ("boundary", "natural")] == described(theirs)
    assert set(members(theirs)) <= set(members(ours))


LAYERS = {
    "_support": set(),
    "_pointwise": set(),
    "geometry": {"_pointwise"},
    "_boundary": {"geometry"},
    "_extension": {"_kernels"},
    "_kernels": set(),
    "_assembly": {"_boundary", "_extension", "_pointwise", "_kernels"},
    "_solvers": {"_assembly", "_extension", "_kernels"},
    "_problems": {"_solvers", "_assembly", "_boundary", "_kernels"},
    "_results": {"_assembly", "_boundary", "_extension", "_pointwise", "_kernels"},
    "io": {"_boundary", "geometry"},
    "plot": {"_results", "_assembly", "_boundary", "_extension", "_pointwise"},
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    for path in (Path(pefem.__file__).parent / layer).glob("*.py"):
        source = path.read_text()
        imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.ImportFrom)]
        used = {node.module.split(".")[0] for node in imports if node.level == 2}
        assert used <= LAYERS[layer] | {"_support"}, path
        assert "._cpp_object" not in source or path.name == "bridge.py", path
        assert "import gmsh" not in source or layer == "io", path
