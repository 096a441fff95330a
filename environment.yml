# The official build of DOLFINx, with all that pefem_dolfinx needs. docs/install.md shows its use.
name: pefem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - libblas=*=*openblas # with BLIS, a solve with the LU factors of a small 2D problem is 3 times slower
  - slepc4py
  - mpich # Open MPI works too, but refuses to run as root unless it is told to
  - python-gmsh
  - scipy
  - h5py
  - meshio>=5.3.5,<6
  - matplotlib-base
  - pip
