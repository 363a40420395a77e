# Each target makes the environment it needs. To choose the interpreter: make test PYTHON=python3.13
PYTHON ?= $(shell sh .ci/find-python 3.12 3.13 3.14 3.11)
PYTHON_PYMC5 ?= $(shell sh .ci/find-python 3.11 3.12 3.13)
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-pymc5 test-bounds lint docs benchmarks

demo: .venv/has-examples
	.venv/bin/python examples/elevation.py

test: .venv/has-test
	.venv/bin/python $(PYTEST)

test-pymc5: .venv-pymc5/has-test
	.venv-pymc5/bin/python $(PYTEST)

# Numba's cache does not tell checked code from unchecked, so this has a cache of its own.
test-bounds: .venv/has-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/bounds .venv/bin/python $(PYTEST) tests/test_properties.py

docs: .venv/has-docs
	.venv/bin/sphinx-build -q -W docs build/docs

lint: .venv/has-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmarks: .venv/has-benchmarks
	for name in accuracy speed posterior multiscale spacetime wavelets splines meshes adaptive \
		estimation inference calibration soak tradeoff; do \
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
