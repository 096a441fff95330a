"""Run a DOLFINx program as it is written, and after the edits of docs/converting.md."""

import re

from tests.support.paths import ROOT

PROGRAMS = ROOT / "tests" / "project" / "programs"

# What an edit may touch: imports, readers, form calls, conditions and the names of solvers.
_ALLOWED = re.compile(
    r"import\b|model_to_mesh|read_from_msh|\bform\(|assemble_scalar|dirichletbc|KSP\.Type|PC\.Type"
)


def edited(source, edits):
    """The program after replacing pieces of its text, given as pairs of old and new."""
    for old, new in edits:
        assert old in source, old
        assert _ALLOWED.search(old) and _ALLOWED.search(new), (old, new)
        source = source.replace(old, new)
    return source


def run(source, name="program", **given):
    """The program's variables when it has ended."""
    variables = {"__name__": name, **given}
    exec(compile(source, name, "exec"), variables)
    return variables
