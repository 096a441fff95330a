name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container:
      image: dolfinx/dolfinx:v0.11.0
      options: --shm-size 512m
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      matrix:
        base: ["dolfinx/lab:v0.11.0", "dolfinx/dolfinx:v0.11.0"]
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile --build-arg BASE=${{ matrix.base }} -t pefem_dolfinx .
      - run: docker run --rm --shm-size 512m pefem_dolfinx mpirun -n 2 python3 demo_ball.py
      - run: docker run --rm -e PEFEM_MODE=complex pefem_dolfinx python3 demo_helmholtz.py
