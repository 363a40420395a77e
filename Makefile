# Each target makes the environment it needs. To choose the interpreter: make test PYTHON=python3.13
PYTHON ?= $(shell sh .ci/find-python 3.12 3.13 3.14 3.11)
PYTHON_PYMC5 ?= $(shell sh .ci/find-python 3.11 3.12 3.13)
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-pymc5 test-pymc5-quick test-lowest test-bounds lint docs picture benchmarks

demo: .venv/has-examples
	.venv/bin/python examples/elevation.py

test: .venv/has-test
	.venv/bin/python $(PYTEST) -m "not slow"

test-slow: .venv/has-test
	.venv/bin/python $(PYTEST) -m slow

test-pymc5: .venv-pymc5/has-test
	.venv-pymc5/bin/python $(PYTEST)

# What leans most on the interfaces of PyMC, PyTensor and ArviZ.
INTERFACES = test_docs.py answers/test_predict.py fit/test_fit.py formula/test_files.py \
	formula/test_answers.py graph/test_ops.py marginalize \
	$(foreach name,checks idioms models prediction traces tweedie,processes/test_$(name).py)

test-pymc5-quick: .venv-pymc5/has-test
	.venv-pymc5/bin/python $(PYTEST) -m "not slow" $(INTERFACES:%=tests/%)

# A little of everything, on the lowest versions that pyproject.toml allows.
LOWEST_TESTS = tests/mesh/test_mesh_files.py \
	tests/methods/test_hmatrix.py::test_large_fronts_are_exact_with_exact_gradients \
	"tests/test_docs.py::test_the_code_runs_and_its_models_have_a_density[docs/getting-started.md]" \
	tests/processes/test_checks.py::test_pareto_k_finds_a_heavy_tail \
	tests/test_package.py::test_the_blas_of_numpy_can_be_limited

test-lowest: .venv-lowest/has-test
	NUMBA_CACHE_DIR=build/lowest .venv-lowest/bin/python $(PYTEST) $(LOWEST_TESTS)

# Numba's cache does not tell checked code from unchecked, so this has a cache of its own.
test-bounds: .venv/has-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/bounds .venv/bin/python $(PYTEST) tests/methods/test_properties.py

docs: .venv/has-docs
	.venv/bin/sphinx-build -q -W docs build/docs

picture: docs
	cp build/docs/$$(grep -o -m 1 '_images/[0-9a-f]*\.png' build/docs/tutorials/risk.html | head -1) docs/risk.png

lint: .venv/has-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmarks: .venv/has-benchmarks
	for name in accuracy speed geometry sums posterior multiscale spacetime wavelets splines meshes \
		adaptive estimation exactness evidence samplers everyday formulas forward inference answers short_cut ridges first_use latent_accuracy latent_speed \
		cluster predictions stacks coasts outlines white_noise calibration soak tradeoff; do \
		.venv/bin/python benchmarks/$$name.py || exit; \
	done

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | .venv/pyvenv.cfg
	.venv/bin/python -m pip install -q -e ".[$*]"
	touch $@

.venv-pymc5/has-test: pyproject.toml
	$(PYTHON_PYMC5) -m venv .venv-pymc5
	.venv-pymc5/bin/python -m pip install -q -e ".[test]" "pymc>=5.28,<6"
	touch $@

# nutpie is left out, since it needs a later xarray than the package does.
.venv-lowest/has-test: pyproject.toml .ci/lowest.py
	$(PYTHON_PYMC5) -m venv --clear .venv-lowest
	.venv-lowest/bin/python .ci/lowest.py dask jax mesh plot test > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q --no-compile -e . -r .venv-lowest/pins.txt
	touch $@
