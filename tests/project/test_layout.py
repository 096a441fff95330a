"""The folders are small, and the packages import each other as docs/architecture.md says."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import pefem_dolfinx as pefem
from tests.support.paths import ROOT

pytestmark = pytest.mark.serial


def documented_layers():
    """The table in docs/architecture.md: for each package, the packages that it may import."""
    text = (ROOT / "docs" / "architecture.md").read_text()
    table = re.search(r"\| Package \| Job \| Imports \|\n.*\n((?:\|.*\n)+)", text)[1]
    rows = [line.split("|")[1:-1] for line in table.splitlines()]
    return {name.strip(" `"): set(re.findall(r"`(\w+)`", imports)) for name, _, imports in rows}


LAYERS = documented_layers()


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
    """The table lists just the imports that there are, and each of them in an earlier row."""
    imported = set()
    for path, tree in modules(layer).items():
        depth = len(path.relative_to(PACKAGE).parts)
        outward = [node for node in nodes(tree, ast.ImportFrom) if node.level == depth]
        imported |= {node.module.split(".")[0] for node in outward}
        assert not [a.name for n in outward for a in n.names if is_private(a.name)], path
        assert "import gmsh" not in path.read_text() or layer == "io", path
    assert imported - {"_support"} == LAYERS[layer]
    assert imported <= set(list(LAYERS)[: list(LAYERS).index(layer)])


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


@pytest.mark.parametrize("top", ["pefem_dolfinx", "tests", "benchmarks"])
def test_each_folder_is_small_and_says_its_job(top):
    for folder, count in Counter(path.parent for path in (ROOT / top).rglob("*.py")).items():
        assert count <= 16, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_no_two_classes_have_one_name():
    classes = [node for tree in modules(".").values() for node in nodes(tree, ast.ClassDef)]
    names = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in names.items() if count > 1]


def test_no_module_imports_a_test():
    for path in [*ROOT.glob("tests/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]:
        imports = nodes(ast.parse(path.read_text()), ast.Import | ast.ImportFrom)
        assert not [node for node in imports if re.search(r"\btest_", ast.unparse(node))], path
