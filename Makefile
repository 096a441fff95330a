# Each target sets up what it needs: see scripts/env.sh.
ENV := scripts/env.sh
PYTEST := python3 -m pytest -q
# Through mpi4py, so that a failure on one rank ends the whole job.
MPI_PYTEST := python3 -m mpi4py -m pytest -q -x --no-header

.PHONY: demo test test-all test-rest test-complex test-wheel lint docs gallery notebooks bench survey
# The tests use two cores, and MPI ranks keep theirs busy even while they wait.
.NOTPARALLEL:

demo:
	$(ENV) plot mpirun -n 2 python3 demos/demo_paper.py

# A representative part of the tests, on one rank and on two.
test:
	$(ENV) test $(PYTEST) --suite quick -n 2 --dist loadfile -m 'not launches'
	$(ENV) test $(PYTEST) --suite quick -m launches
	$(ENV) test mpirun -n 2 $(MPI_PYTEST) --suite quick

test-all: test test-rest test-complex

RESUMED := tests/files/test_saving.py::test_a_resumed_run_equals_the_unbroken_one

# The tests of real scalars that `make test` leaves out.
test-rest:
	$(ENV) test $(PYTEST) --suite rest -n 2 --dist loadfile -m 'not launches'
	$(ENV) test $(PYTEST) --suite rest -m launches $(ARGS)
	$(ENV) test mpirun -n 2 $(MPI_PYTEST) --suite rest $(ARGS)
	$(ENV) test mpirun -n 3 $(MPI_PYTEST) tests/test_parallel.py $(RESUMED) $(ARGS)

# A short check of the wheel, which users get who have no conda client.
WHEEL_TESTS := tests/test_parallel.py tests/accuracy/test_patch.py tests/readers tests/solvers
test-wheel:
	$(ENV) --wheel test mpirun -n 2 $(MPI_PYTEST) --suite quick $(WHEEL_TESTS)

COMPLEX_TESTS := $(addprefix tests/, \
	accuracy/test_complex.py assembly/test_kernels.py assembly/test_pointwise.py \
	accuracy/test_eigenvalues.py solvers/test_adjoints.py elements/test_family_results.py \
	solvers/test_saddle_solver.py eigen/test_multigrid_modes.py solvers/test_strategy.py \
	solvers/test_lagged_lu.py assembly/test_tensors.py eigen/test_completeness.py \
	solvers/test_user_settings.py symmetric/test_spaces.py symmetric/test_free_functions.py \
	results/test_extrema.py files/test_writing.py joints/test_periodic_patch.py)
COMPLEX_MODES := $(addprefix tests/joints/test_periodic_cells.py::, \
	test_the_modes_of_a_sector_with_its_axis_are_those_of_the_rotor \
	test_a_photonic_crystal_has_the_bands_of_plane_waves)
COMPLEX_DEMOS := tests/project/test_demos.py::test_complex_demo

test-complex:
	$(ENV) --complex test $(PYTEST) -n 2 --dist loadfile $(COMPLEX_TESTS) $(COMPLEX_MODES) -k 'not jobs and not compiler' $(COMPLEX_DEMOS) -m 'not launches'
	$(ENV) --complex test $(PYTEST) $(COMPLEX_TESTS) $(COMPLEX_DEMOS) -m launches
	$(ENV) --complex test mpirun -n 2 $(MPI_PYTEST) $(COMPLEX_TESTS) $(ARGS)

lint:
	$(ENV) lint python3 -m ruff check .
	$(ENV) lint python3 -m ruff format --check .
	$(ENV) lint python3 -m mypy

docs:
	$(ENV) docs python3 -m sphinx -W -q docs docs/_build

gallery:
	$(ENV) plot python3 docs/gallery.py
	$(ENV) --complex plot python3 docs/gallery.py

notebooks:
	$(ENV) notebooks python3 -m jupytext --quiet --set-kernel python3 --to ipynb demos/*.py

bench:
	$(ENV) bench python3 -m benchmarks.run $(ARGS)

survey:
	$(ENV) test mpirun -n 2 python3 -m benchmarks.studies.stability $(ARGS)
