"""The order in which scripts/env.sh tries the ways to get DOLFINx. Installers are stand-ins."""

import shutil
import subprocess

import pytest

from tests.support.paths import ROOT

pytestmark = pytest.mark.serial

# It passes every check of the script, and names the folder for the script's stamp files.
GOOD_PYTHON = '#!/bin/sh\ncase "$*" in *hashlib*) echo "$0-stamp" ;; esac\n'
FAILING = "#!/bin/sh\nexit 1\n"
TOOLS = "bash dirname awk cmp cksum cut cat mkdir rm mv cp touch id sed head"


class Checkout:
    """A copy of the script, and a path that has no DOLFINx and no conda client."""

    def __init__(self, folder):
        self.root = folder
        self.calls = folder / "calls"
        self.calls.touch()
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        shutil.copy(ROOT / "environment.yml", folder)
        self.program("bin/python3", FAILING)
        self.program("bin/uname", "#!/bin/sh\necho Linux x86_64\n")
        self.program("bin/cc", FAILING)
        self.program(".venv/bin/python3", GOOD_PYTHON)
        for tool in TOOLS.split():
            (folder / "bin" / tool).symlink_to(shutil.which(tool))

    def program(self, name, text):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)

    def client(self, name, installs=GOOD_PYTHON, status=0):
        """Add a conda client, which is called as ``env create --prefix PREFIX ...``."""
        self.program(f"{name}-python", installs)
        steps = f'mkdir -p "$4/bin"\ncp "{self.root}/{name}-python" "$4/bin/python3"'
        self.program(
            f"bin/{name}", f'#!/bin/sh\necho {name} >>"{self.calls}"\n{steps}\nexit {status}\n'
        )

    def choice(self, *flags, **variables):
        """The folder of the chosen environment, and the lines that announce the wheel."""
        command = [
            self.root / "scripts" / "env.sh",
            *flags,
            "test",
            "bash",
            "-c",
            "type -P python3",
        ]
        environment = {"PATH": str(self.root / "bin"), **variables}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        folder = done.stdout.removeprefix(f"{self.root}/").partition("/")[0]
        return folder, [line for line in done.stderr.splitlines() if "DOLFINx wheel" in line]


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def test_an_active_dolfinx_comes_first(checkout):
    checkout.client("micromamba")
    checkout.program("bin/python3", GOOD_PYTHON)
    assert checkout.choice() == ("bin", [])
    assert not checkout.calls.read_text()


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_each_client_installs_the_official_build_once(checkout, name):
    checkout.client(name)
    assert checkout.choice() == checkout.choice() == (".venv-conda", [])
    assert checkout.calls.read_text().split() == [name]


def test_without_a_client_one_line_announces_the_wheel(checkout):
    folder, (line,) = checkout.choice()
    assert folder == ".venv" and "no micromamba, mamba or conda" in line


@pytest.mark.parametrize("fault", [{"status": 1}, {"installs": FAILING}])
def test_after_a_failed_install_the_wheel_or_the_next_client_takes_over(checkout, fault):
    checkout.client("micromamba", **fault)
    folder, (line,) = checkout.choice()
    assert folder == ".venv" and "could not install" in line
    assert not (checkout.root / ".venv-conda").exists()
    checkout.client("conda")
    assert checkout.choice() == (".venv-conda", [])
    assert checkout.calls.read_text().split() == ["micromamba", "conda"]


def test_a_failed_update_keeps_the_environment_that_works(checkout):
    checkout.client("micromamba")
    checkout.choice()
    checkout.client("micromamba", status=1)
    for line, calls in ("# a comment", 1), ("  - meshio", 2):
        with (checkout.root / "environment.yml").open("a") as file:
            print(line, file=file)
        assert checkout.choice() == (".venv-conda", [])
        assert len(checkout.calls.read_text().split()) == calls


def test_a_path_with_a_space_gets_its_conda_environment_elsewhere(tmp_path):
    (tmp_path / "my clone").mkdir()
    checkout = Checkout(tmp_path / "my clone")
    checkout.client("micromamba")
    checkout.choice(HOME=str(tmp_path))
    assert len(list(tmp_path.glob(".cache/pefem_dolfinx/conda-*/bin/python3"))) == 1


def test_the_wheel_can_be_asked_for(checkout):
    checkout.program("bin/python3", GOOD_PYTHON)
    assert checkout.choice("--wheel")[0] == ".venv"


def test_conda_can_be_skipped(checkout):
    checkout.client("micromamba")
    assert checkout.choice(PEFEM_CONDA="no")[0] == ".venv"
