"""What is shipped, and how it installs beside a DOLFINx that is already there."""

import os
import shutil
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

from tests.support.paths import ROOT

pytestmark = pytest.mark.serial


@pytest.fixture
def checkout(tmp_path):
    """A copy, since building leaves files behind."""
    left_out = shutil.ignore_patterns(
        ".*", "build", "output", "*.egg-info", "_build", "*.ipynb", "__pycache__"
    )
    return Path(shutil.copytree(ROOT, tmp_path / "checkout", ignore=left_out))


def test_the_wheel_and_the_sdist_carry_the_c_sources(checkout):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"],
        cwd=checkout,
        check=True,
        capture_output=True,
    )
    needed = {
        "pefem_dolfinx/py.typed",
        *(str(p.relative_to(ROOT)) for p in ROOT.glob("pefem_dolfinx/*/*.[ch]")),
    }
    assert len(needed) > 3
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        assert needed <= set(wheel.namelist())
    with tarfile.open(next(checkout.glob("dist/*.tar.gz"))) as sdist:
        assert needed <= {name.partition("/")[2] for name in sdist.getnames()}


def test_the_image_scripts_add_no_second_dolfinx(checkout, tmp_path):
    """As in the official images, DOLFINx and gmsh come through PYTHONPATH."""
    prefix, demos = tmp_path / "env", tmp_path / "demos"
    venv.create(prefix, with_pip=True)
    present = [
        path
        for path in sys.path
        if path and not Path(path).is_relative_to(ROOT / "tests") and Path(path) != ROOT
    ]
    environment = os.environ | {
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join(present),
        "LD_LIBRARY_PATH": f"{sys.prefix}/lib:{os.environ.get('LD_LIBRARY_PATH', '')}",  # for MPI
        "PIP_NO_INDEX": "1",  # so that any attempt to fetch a package fails
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this as "isolation: no"
    }

    def run(*command, **extra):
        return subprocess.run(
            command, env=environment | extra, cwd=tmp_path, capture_output=True, text=True
        )

    installed = run(checkout / "docker" / "install.sh", checkout, demos)
    assert installed.returncode == 0, installed.stderr
    added = {path.name.partition("-")[0] for path in prefix.glob("lib/*/site-packages/*.dist-info")}
    assert added - {"pip", "setuptools"} == {"pefem_dolfinx"}
    assert (demos / "tutorial.ipynb").exists()

    entrypoint = checkout / "docker" / "entrypoint.sh"
    assert run(entrypoint, "python3", demos / "demo_free_slip.py").returncode == 0
    assert "real or complex" in run(entrypoint, "true", PEFEM_MODE="other").stderr
    (switch := prefix / "bin" / "dolfinx-complex-mode").write_text("export SWITCHED=yes\n")
    switch.chmod(0o755)
    assert run(entrypoint, "printenv", "SWITCHED", PEFEM_MODE="complex").stdout == "yes\n"
