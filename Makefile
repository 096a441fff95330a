# Each target sets up what it needs: see scripts/env.sh.
ENV := scripts/env.sh
PYTEST := python3 -m pytest -q
# Through mpi4py, so that a failure on one rank ends the whole job.
MPI_PYTEST := python3 -m mpi4py -m pytest -q -x --no-header

.PHONY: demo test test-one-rank test-mpi test-complex test-complex-one-rank test-complex-mpi \
	lint docs gallery notebooks bench survey

demo:
	$(ENV) plot mpirun -n 2 python3 demos/demo_paper.py

test: test-one-rank
	$(MAKE) test-mpi

test-one-rank:
	$(ENV) test $(PYTEST) -n 2 --dist loadfile -m 'not launches'

test-mpi:
	$(ENV) test $(PYTEST) -m launches $(ARGS)
	$(ENV) test mpirun -n 2 $(MPI_PYTEST) $(ARGS)
	$(ENV) test mpirun -n 3 $(MPI_PYTEST) tests/test_parallel.py

COMPLEX_TESTS := tests/accuracy/test_complex.py tests/assembly/test_kernels.py tests/assembly/test_pointwise.py tests/accuracy/test_eigenvalues.py \
	tests/solvers/test_adjoints.py tests/elements/test_family_results.py tests/solvers/test_saddle_solver.py \
	tests/solvers/test_modes_solver.py tests/solvers/test_strategy.py tests/solvers/test_lagged_lu.py tests/assembly/test_tensors.py
COMPLEX_DEMOS := tests/project/test_demos.py::test_complex_demo

test-complex: test-complex-one-rank
	$(MAKE) test-complex-mpi

test-complex-one-rank:
	$(ENV) --complex test $(PYTEST) $(COMPLEX_TESTS) -k 'not jobs and not compiler' $(COMPLEX_DEMOS) -m 'not launches'

test-complex-mpi:
	$(ENV) --complex test $(PYTEST) $(COMPLEX_TESTS) $(COMPLEX_DEMOS) -m launches
	$(ENV) --complex test mpirun -n 2 $(MPI_PYTEST) $(COMPLEX_TESTS)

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
