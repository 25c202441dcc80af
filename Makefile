PYTHON ?= python3
PYTEST = -m pytest -q --numprocesses 2 --dist worksteal

.PHONY: demo test test-quick test-lowest lint docs benchmarks clean

demo: .venv-demo/installed
	.venv-demo/bin/lowrank-hinf demo

test: .venv/installed
	.venv/bin/python $(PYTEST)

test-quick: .venv/installed
	.venv/bin/python $(PYTEST) -m "not slow"

test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --constraint .ci/lowest.txt --editable ".[test]"
	.venv-lowest/bin/python $(PYTEST)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check lowrank_hinf tests experiments examples
	.venv/bin/mypy

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build

benchmarks: .venv/installed
	for name in dense defaults dual tucker train solvers reduction regulator trajectory fit files; do .venv/bin/python experiments/benchmark_$$name.py || exit 1; done

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv-docs/installed: pyproject.toml
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

clean:
	rm -rf .venv .venv-demo .venv-lowest .venv-docs build dist *.egg-info
