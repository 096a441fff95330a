#!/usr/bin/env bash
# Install the package beside an existing DOLFINx, and lay out the demos with their notebooks.
#
#   install.sh CHECKOUT DEMO_FOLDER
set -euo pipefail
checkout=$1 demos=$2

# No `wheels` extra: DOLFINx, PETSc, MPI and gmsh are the image's own. The package is pure Python
# and builds its kernels on first use, so one copy serves the real and the complex mode.
python3 -m pip install --no-cache-dir "${checkout}[notebooks,meshio]"
mkdir -p "$demos"
cp -r "$checkout"/demos/. "$demos"
cd "$demos"
python3 -m jupytext --quiet --set-kernel python3 --to ipynb ./*.py
python3 -c 'import pefem_dolfinx, gmsh; print("pefem_dolfinx", pefem_dolfinx.__version__)'
