"""Each demo checks its own number, and the documents' code runs as it stands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jupytext
import nbclient
import numpy as np
import pytest
from dolfinx import default_scalar_type

from tests.support.paths import ROOT

pytestmark = pytest.mark.serial

COMPLEX_DEMOS = ["demo_helmholtz.py", "demo_scattering.py"]
DEMOS = sorted(p.name for p in (ROOT / "demos").glob("demo_*.py") if p.name not in COMPLEX_DEMOS)
PAGES = [p for p in sorted(ROOT.glob("docs/**/*.md")) if "```python" in p.read_text()]
# Of those that take a minute or more:
FIRST_STEPS = {
    "demo_vortex_street.py": ["--end", "0.05"],
    "demo_struck_plate.py": ["--steps", "200"],
}
RANKS = [1, pytest.param(2, marks=pytest.mark.launches)]
# This process has started MPI on its own, and a child must not take itself for part of that job.
CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_MCA_ess"))}


def run(ranks, folder, *arguments):
    launcher = [] if ranks == 1 else ["mpirun", "-n", str(ranks)]
    command = [
        *launcher,
        sys.executable,
        "-W",
        "error::UserWarning",
        "-m",
        "mpi4py",
        *map(str, arguments),
    ]
    environment = CLEAN | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{CLEAN['PATH']}"}
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=170
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def run_demo(name, ranks, folder):
    assert "\nassert " in (ROOT / "demos" / name).read_text()
    assert re.search(r"\d", run(ranks, folder, ROOT / "demos" / name, *FIRST_STEPS.get(name, ())))
    assert len(list(folder.glob("output/*.png"))) == 1


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, ranks, tmp_path):
    run_demo(name, ranks, tmp_path)


@pytest.mark.skipif(np.dtype(default_scalar_type).kind != "c", reason="PETSc is real")
@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("name", COMPLEX_DEMOS)
def test_complex_demo(name, ranks, tmp_path):
    run_demo(name, ranks, tmp_path)


@pytest.mark.launches
def test_the_cad_demo_takes_a_path(tmp_path):
    output = run(2, tmp_path, ROOT / "demos" / "demo_cad_heat.py", ROOT / "demos/geometry/ball.geo")
    assert "volume 4.18879" in output and (tmp_path / "output" / "cad_heat.vtu").is_file()


def test_every_demo_is_in_the_gallery():
    shown = re.findall(r"images/gallery/(\w+)\.jpg", (ROOT / "docs" / "gallery.md").read_text())
    assert sorted(f"demo_{name}.py" for name in shown) == sorted(DEMOS + COMPLEX_DEMOS)


@pytest.mark.parametrize("name", DEMOS + COMPLEX_DEMOS)
def test_a_notebook_needs_no_file_name(name):
    cells = jupytext.read(ROOT / "demos" / name).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert "HERE = Path()" in code and "__file__" not in code


def test_the_tutorial_in_a_jupyter_kernel():
    notebook = jupytext.read(ROOT / "demos" / "tutorial.py")
    resources = {"metadata": {"path": str(ROOT / "demos")}}
    nbclient.NotebookClient(notebook, kernel_name="python3", resources=resources).execute(env=CLEAN)
    shown = [
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", ())
        for kind in out.get("data", ())
    ]
    assert shown.count("image/png") == 5 and shown.count("text/html") == 2


def run_page(page, folder):
    """A page's blocks make up one script, which runs in a copy of the checkout's root."""
    script = folder / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)))
    (folder / "demos").symlink_to(ROOT / "demos")
    return run(2, folder, script)


@pytest.mark.quick
@pytest.mark.launches
def test_the_example_of_the_readme(tmp_path):
    output = run_page(ROOT / "README.md", tmp_path)
    assert len((tmp_path / "page.py").read_text().splitlines()) <= 30
    peak, error = map(float, re.findall(r"peak = ([\d.]+) ± ([\d.]+) %", output)[-1])
    assert abs(peak / 159.15 - 1) < error / 100 <= 0.01  # the reference is from rtol=0.001
    assert {path.name for path in tmp_path.glob("output/*")} == {"faces.png", "von_mises.png"}


@pytest.mark.launches
@pytest.mark.every_case
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_of_a_page(page, tmp_path):
    run_page(page, tmp_path)
