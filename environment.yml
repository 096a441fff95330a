# The official build of DOLFINx, with all that pefem_dolfinx needs. docs/install.md shows its use.
name: pefem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - mpich # Open MPI works too, but refuses to run as root unless it is told to
  - python-gmsh
  - scipy
  - matplotlib-base
  - pip
