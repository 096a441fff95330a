#!/usr/bin/env bash
# Run a command in an environment that has DOLFINx 0.11 and this package, setting it up if needed.
#
#   scripts/env.sh [--complex | --wheel] EXTRAS COMMAND...
#
# EXTRAS is a comma-separated list of extras from pyproject.toml. The first of these that works is
# used:
#
#   1. The active Python, if it has DOLFINx 0.11.
#   2. The official build in environment.yml, installed into .venv-conda by micromamba, mamba or
#      conda. Set PEFEM_CONDA=no to skip it. This script never downloads a conda client.
#   3. A third party's DOLFINx wheel, installed into .venv.
#
# With --complex, step 2 is skipped, and the wheel goes into .venv-complex. With --wheel, steps 1
# and 2 are skipped.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

fail() {
  echo "$*" >&2
  exit 1
}

# Activation scripts read variables that may be unset.
source_script() {
  set +eu
  # shellcheck disable=SC1090
  . "$1"
  set -eu
}

has_dolfinx() {
  "$1" -c "
import mpi4py.MPI, dolfinx, numpy
assert dolfinx.__version__.startswith('0.11.')
assert numpy.dtype(dolfinx.default_scalar_type).kind in '$scalar_kinds'" >/dev/null 2>&1
}

# The clients on the path, then those that a shell only knows as functions.
conda_clients() {
  local client
  for client in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    type -P "$client" || true
  done | awk '!seen[$0]++'
}

activate_conda() {
  local script
  unset PYTHONPATH # it could lead to another DOLFINx
  export CONDA_PREFIX=$conda_prefix PATH=$conda_prefix/bin:$PATH PYTHONNOUSERSITE=1
  for script in "$conda_prefix"/etc/conda/activate.d/*.sh; do
    [ ! -e "$script" ] || source_script "$script"
  done
}

# All that the conda environment depends on. It cannot be moved, so its place is part of that.
conda_recipe() {
  echo "$conda_prefix"
  sed -e 's/ *#.*//' -e '/^$/d' "$root/environment.yml"
}

conda_works() {
  (activate_conda && has_dolfinx "$conda_prefix/bin/python3")
}

# Install with one client. After a failure, an earlier environment is put back.
install_with() {
  local client=$1 log=$2
  echo "Installing the official DOLFINx 0.11 into $conda_prefix with $client (about 2.5 GB)" >&2
  rm -rf "$conda_prefix.old"
  [ ! -e "$conda_prefix" ] || mv "$conda_prefix" "$conda_prefix.old"
  if CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$client" env create \
    --prefix "$conda_prefix" --file "$root/environment.yml" >"$log.part" 2>&1 </dev/null &&
    conda_works; then
    rm -rf "$log.part" "$conda_prefix.old"
    conda_recipe >"$conda_prefix/.pefem-recipe"
    return 0
  fi
  rm -rf "$conda_prefix"
  [ ! -e "$conda_prefix.old" ] || mv "$conda_prefix.old" "$conda_prefix"
  mv "$log.part" "$log"
  return 1
}

# Succeeds if the official build is installed, now or by an earlier call. A client that has failed
# leaves its log, and is not tried again while that log exists.
install_conda() {
  local client log
  ! conda_recipe | cmp -s - "$conda_prefix/.pefem-recipe" || return 0
  mkdir -p "$root/build"
  while read -r client; do
    log=$root/build/conda-failed-$({ echo "$client" && conda_recipe; } | cksum | cut -d' ' -f1).log
    if [ ! -e "$log" ] && install_with "$client" "$log"; then
      return 0
    fi
    why_not_conda="$client could not install the official build (to retry, delete its log $log)"
  done < <(conda_clients)
  # One that was installed from an earlier environment.yml is better than none.
  [ "$(head -n 1 "$conda_prefix/.pefem-recipe" 2>/dev/null)" = "$conda_prefix" ] || return 1
  echo "$conda_prefix is out of date, since $why_not_conda." >&2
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

# The wheel itself is installed with the extras.
activate_venv() {
  local base
  [ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheels are for Linux x86-64, and $why_not_conda. See docs/install.md."
  echo "Using a third party's DOLFINx wheel in $venv, since $why_not_conda." >&2
  unset PYTHONPATH # it could lead to another DOLFINx
  if ! "$venv/bin/python3" -m pip --version >/dev/null 2>&1; then
    base=$(new_enough_python)
    "$base" -m venv "$venv"
  fi
  export PATH=$venv/bin:$PATH
}

# A stamp file for each environment, checkout and extra records that it is installed.
install_extras() {
  local stamp extra missing=()
  stamp=$(python3 -P -c "
import hashlib, importlib.util, os, pathlib, sys
key = repr([sys.argv[1], sys.executable]).encode() + open(sys.argv[1] + '/pyproject.toml', 'rb').read()
# Another checkout may have been installed since, or this one removed.
spec = importlib.util.find_spec('pefem_dolfinx')
is_this = spec and spec.origin and os.path.samefile(os.path.dirname(spec.origin), sys.argv[1] + '/pefem_dolfinx')
folder = sys.prefix if os.access(sys.prefix, os.W_OK) else sys.argv[1] + '/build'
name = f'.pefem-{hashlib.sha256(key).hexdigest()[:16]}'
for stale in [] if is_this else pathlib.Path(folder).glob(name + '-*'):
    stale.unlink()
print(f'{folder}/{name}')" "$root")
  for extra in ${extras//,/ }; do
    [ -e "$stamp-$extra" ] || missing+=("$stamp-$extra")
  done
  [ ${#missing[@]} != 0 ] || return 0
  echo "Installing pefem_dolfinx[$extras] for $(type -P python3)" >&2
  PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --editable "${root}[$extras]" >&2
  # Containers provide gmsh through PYTHONPATH, where pip does not see it.
  python3 -c 'import importlib.util as u; assert u.find_spec("gmsh")' 2>/dev/null ||
    python3 -m pip install --quiet 'gmsh<5' >&2
  mkdir -p "$(dirname "$stamp")"
  touch "${missing[@]}"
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

check_system_packages() {
  local compiler=${CC:-cc}
  command -v "${compiler%% *}" >/dev/null || need_packages "There is no C compiler." gcc libc6-dev
  python3 -c 'import os, sysconfig; assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' \
    2>/dev/null || need_packages "Python's headers are missing." python3-dev
  python3 -c 'import gmsh' 2>/dev/null || need_packages "gmsh lacks a system library." \
    libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1
}

conda_prefix=$root/.venv-conda
case $root in
  *[[:space:]]*) # conda's Python cannot compile anything from a path with a space
    conda_prefix=${XDG_CACHE_HOME:-$HOME/.cache}/pefem_dolfinx/conda-$(echo "$root" | cksum | cut -d' ' -f1)
    ;;
esac
venv=$root/.venv
wheels=wheels
scalar_kinds=fc
try_conda=${PEFEM_CONDA:-yes}
why_not_conda="no micromamba, mamba or conda was found to install the official build"
[ "$try_conda" != no ] || why_not_conda="PEFEM_CONDA=no is set"
try_active=yes
if [ "${1:-}" = --wheel ]; then
  shift
  try_active=no
  try_conda=no
  why_not_conda="--wheel was given"
elif [ "${1:-}" = --complex ]; then
  shift
  venv=$root/.venv-complex
  wheels=wheels-complex
  scalar_kinds=c
  try_conda=no
  why_not_conda="no DOLFINx with complex scalars is active"
  if mode=$(command -v dolfinx-complex-mode); then # the official containers have both builds
    source_script "$mode"
  fi
fi
[ $# -ge 2 ] || fail "Usage: scripts/env.sh [--complex | --wheel] EXTRAS COMMAND..."
extras=$1
shift

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

if [ $try_active = yes ] && has_dolfinx python3; then
  :
elif [ "$try_conda" != no ] && install_conda; then
  activate_conda
else
  activate_venv
  extras=$wheels,$extras
fi
install_extras
check_system_packages
exec "$@"
