PYTHON ?= python3
# The newest Python that numba supports, and the marker expression that chooses the tests.
NEWEST ?= 3.15
SELECT ?=
PYTEST = -m pytest -q --numprocesses 2 --dist worksteal -m "$(SELECT)"

.PHONY: demo test test-quick test-lowest test-newest test-without-rslab lint docs benchmarks clean

demo: .venv-demo/installed
	.venv-demo/bin/lowrank-hinf demo

test: .venv/installed
	.venv/bin/python $(PYTEST)

test-quick: SELECT = not slow
test-quick: test

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python $(PYTEST)

test-newest: .venv-newest/installed
	.venv-newest/bin/python $(PYTEST)

test-without-rslab: .venv-lowest/installed
	rm .venv-lowest/installed
	.venv-lowest/bin/python -m pip uninstall --quiet --yes rslab
	.venv-lowest/bin/python $(PYTEST)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check lowrank_hinf tests experiments examples docs/build_site.py
	.venv/bin/mypy

docs: .venv-docs/installed
	.venv-docs/bin/python docs/build_site.py

benchmarks: .venv/installed
	.venv/bin/python -m pip install --quiet --editable ".[benchmarks]"
	for name in scale dense defaults dual tucker sparse train solvers reduction regulator studies trajectory fit sensors hinf plants files; do .venv/bin/python experiments/benchmark_$$name.py || exit 1; done

.venv-demo/installed: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv-docs/installed: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@

.venv/installed: pyproject.toml setup.py
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

.venv-lowest/installed: pyproject.toml setup.py .ci/lowest.txt
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --constraint .ci/lowest.txt --editable ".[test]"
	touch $@

# Only the interpreter comes from conda-forge, and HDF5, as pip builds h5py where that has no wheel yet.
.venv-newest/installed: pyproject.toml setup.py
	rm -rf .venv-newest
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-newest" --channel conda-forge python=$(NEWEST) pip "hdf5=1.14"
	HDF5_DIR="$(CURDIR)/.venv-newest" .venv-newest/bin/python -m pip install --quiet --no-cache-dir --editable ".[test]"
	touch $@

clean:
	rm -rf .venv .venv-* build dist *.egg-info
