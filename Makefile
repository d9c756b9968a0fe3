PY := .venv/bin/python
ARGS :=
RANKS := 1
JOBS := 2

# One thread for each rank. Open MPI needs leave to run as root, and on more ranks than cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
test test-rest test-core test-debian hosts: export OMPI_MCA_rmaps_base_oversubscribe := 1
test test-rest test-core test-debian hosts: export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
test test-rest test-core test-debian hosts: export OMPI_MCA_mpi_yield_when_idle := 1

# Compiled Firedrake kernels outlive the checkout.
CACHE := $(or $(RBPC_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/rbpc)
export PYOP2_CACHE_DIR ?= $(CACHE)/kernels/pyop2
export FIREDRAKE_TSFC_KERNEL_CACHE_DIR ?= $(CACHE)/kernels/tsfc

MPIEXEC = timeout --foreground 900 mpiexec
PARALLEL := -m pytest -q -m "parallel[match]"

CORE := $(wildcard $(addprefix tests/,affine basis differential engine nonlinear outputs plugin policy pool replay))

.PHONY: demo env lint docs test test-core test-rest test-debian test-conda hosts bench paper

demo: ## Sweep 100 parameters with rbpc and with GAMG; needs no Firedrake
	@scripts/any-python demos/sweep.py $(ARGS)

env: ## Make .venv, building PETSc and Firedrake once if they are not installed
	@scripts/make-env

lint: env
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

docs: env ## Build the manual into site/
	$(PY) -m mkdocs build --strict

# The stages that mostly keep to one core run side by side, the longest first.
test: env ## Lint; build the manual; test on 1 rank, and on Debian's PETSc; then on 2 and 3 ranks
	@$(MAKE) --no-print-directory -j $(JOBS) --output-sync=line -o env test-rest lint docs test-core test-debian
	$(MPIEXEC) -n 2 $(PY) $(PARALLEL)
	$(MPIEXEC) -n 3 $(PY) $(PARALLEL)

test-core: env ## Test the core on one rank
	$(PY) $(PARALLEL) $(CORE)

test-rest: env ## Test all else on one rank: Firedrake, the manual, the benchmark, packaging
	$(PY) $(PARALLEL) $(addprefix --ignore=,$(CORE))

test-debian: ## Test the core on Debian's petsc4py, real and complex; needs no Firedrake
	@bash -c 'source scripts/common.sh; apt_install python3-pytest python3-pytest-timeout python3-hypothesis python3-h5py'
	scripts/debian-python -m pytest -q $(CORE) tests/test_petsc4py_names.py
	scripts/debian-python --complex -m pytest -q tests/complex tests/differential tests/replay/test_race.py
	$(MPIEXEC) -n 2 scripts/debian-python --complex -m pytest -q -m parallel tests/complex

test-conda: ## Test the core on conda-forge's petsc4py; needs no Firedrake
	scripts/conda-python -m pytest -q $(CORE)

hosts: ## Test under FEniCSx, Fortran and PETSc's own tutorials, installing them
	scripts/hosts-python -m pytest -q tests/hosts/test_compiled.py tests/hosts/test_tutorials.py tests/hosts/test_nonlinear.py
	scripts/fenicsx-python -m pytest -q tests/hosts/test_recipes.py tests/hosts/test_nonlinear.py -k fenicsx

bench: env ## Measure rbpc against stock PETSc solvers
	$(PY) -m benchmarks $(ARGS)

paper: env ## Redo the paper's experiments
	mpiexec -n $(RANKS) $(PY) -m demos.paper $(ARGS)
