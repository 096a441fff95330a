#!/usr/bin/env bash
# Run a command in an environment that has DOLFINx 0.11 and this package, setting it up if needed.
#
#   scripts/env.sh [--complex] EXTRAS COMMAND...
#
# EXTRAS is a comma-separated list of extras from pyproject.toml. The active Python is used if it
# has DOLFINx 0.11; otherwise .venv (or .venv-complex) is made from the DOLFINx wheels.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

venv=$root/.venv wheels=wheels kinds=fc
if [ "${1:-}" = --complex ]; then
  venv=$root/.venv-complex wheels=wheels-complex kinds=c
  shift
  if mode=$(command -v dolfinx-complex-mode); then # the official containers have both builds
    set +u
    # shellcheck disable=SC1090
    . "$mode"
    set -u
  fi
fi
extras=$1
shift

fail() {
  echo "$*" >&2
  exit 1
}

has_dolfinx() {
  "$1" -c "
import mpi4py.MPI, dolfinx, numpy
assert dolfinx.__version__.startswith('0.11.')
assert numpy.dtype(dolfinx.default_scalar_type).kind in '$kinds'" 2>/dev/null
}

# A pyenv shim can exist and still fail, so each candidate is run.
new_enough_python() {
  local candidate
  for candidate in python3 python3.12 python3.13 python3.14 \
    "$(pyenv root 2>/dev/null || true)"/versions/3.1[2-9]*/bin/python3 \
    "$(uv python find '>=3.12' 2>/dev/null || true)"; do
    if "$candidate" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12)' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  fail "No Python 3.12 or later with venv was found. Install one (apt-get install python3-venv," \
    "pyenv install 3.12, or uv python install 3.12), or activate an environment with DOLFINx 0.11."
}

need_packages() {
  local reason=$1
  shift
  if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    fail "$reason On Debian or Ubuntu, run: sudo apt-get install $*"
  fi
  echo "$reason Installing $*" >&2
  apt-get update -qq >&2
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}

python=$(command -v python3 || true)
if [ -z "$python" ] || ! has_dolfinx "$python"; then
  [ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheels are for Linux x86-64. Use conda or Docker: see docs/install.md."
  unset PYTHONPATH # it could lead to another DOLFINx
  python=$venv/bin/python3
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    base=$(new_enough_python)
    "$base" -m venv "$venv"
  fi
  export PATH=$venv/bin:$PATH
  extras=$wheels,$extras
fi

# Stamps name the environment, the checkout and one extra each.
stamp=$("$python" -c "
import hashlib, os, sys
key = repr(sys.argv[1:]).encode() + open(sys.argv[1] + '/pyproject.toml', 'rb').read()
folder = sys.prefix if os.access(sys.prefix, os.W_OK) else sys.argv[1] + '/build'
print(f'{folder}/.pefem-{hashlib.sha256(key).hexdigest()[:16]}')" "$root" "$python")
missing=()
for extra in ${extras//,/ }; do
  [ -e "$stamp-$extra" ] || missing+=("$stamp-$extra")
done
if [ ${#missing[@]} != 0 ]; then
  echo "Installing pefem_dolfinx[$extras] for $python" >&2
  "$python" -m pip install --quiet --editable "${root}[$extras]" >&2
  # Containers provide gmsh through PYTHONPATH, where pip does not see it.
  "$python" -c 'import importlib.util as u; assert u.find_spec("gmsh")' 2>/dev/null ||
    "$python" -m pip install --quiet gmsh >&2
  mkdir -p "$(dirname "$stamp")"
  touch "${missing[@]}"
fi

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null || need_packages "There is no C compiler." gcc libc6-dev
"$python" -c 'import os, sysconfig; assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' \
  2>/dev/null || need_packages "Python's headers are missing." python3-dev
"$python" -c 'import gmsh' 2>/dev/null || need_packages "gmsh lacks a system library." \
  libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
exec "$@"
