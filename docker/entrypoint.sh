#!/usr/bin/env bash
# Run the given command; without one, JupyterLab if it is installed, or else a shell.
# PEFEM_MODE=complex switches to the image's complex build of DOLFINx.
set -eo pipefail

case "${PEFEM_MODE:-real}" in
  real) ;;
  complex)
    switch=$(command -v dolfinx-complex-mode) || {
      echo "This image has no dolfinx-complex-mode. Build on an official DOLFINx image." >&2
      exit 1
    }
    # shellcheck disable=SC1090
    . "$switch"
    ;;
  *)
    echo "PEFEM_MODE must be real or complex, not $PEFEM_MODE." >&2
    exit 1
    ;;
esac
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}

if [ $# -gt 0 ]; then
  exec "$@"
elif command -v jupyter-lab >/dev/null; then
  # Jupyter prints a URL with its token. Publish the port on localhost only.
  exec jupyter-lab --ip 0.0.0.0 --port 8888 --no-browser --allow-root
fi
exec bash
