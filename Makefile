# Every target sets up what it needs, in .venv or in a .venv-* of its own.
PYTHON ?= python3
# The newest Python that JAX supports. It also gets the newest JAX.
NEWEST ?= 3.15
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-newest gpu-check gpu-report lint docs notebooks paper bench

demo: .venv/demo-ready
	$(BIN)/python -m examples.six_cities

test: .venv/dev-ready
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/dev-ready
	$(BIN)/python $(PYTEST) -m slow

test-newest: .venv-newest/ready
	.venv-newest/bin/python $(PYTEST) -m "not slow"

gpu-check: .venv-cuda-compiler/ready
	.venv-cuda-compiler/bin/python -m benchmarks.gpu.compile $(ARGS)
	JAX_PLATFORMS=cpu .venv-cuda-compiler/bin/python -m benchmarks.gpu.waits

gpu-report: .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.gpu.report

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs-ready
	$(BIN)/mkdocs build

notebooks: .venv/dev-ready
	TRUNCAX_SMALL=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter-execute --timeout 900 notebooks/*.ipynb

paper: .venv/demo-ready
	$(BIN)/python examples/paper_results.py

bench: .venv/demo-ready
	$(BIN)/python -m benchmarks.run $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot,progress]"
	touch $@

.venv/dev-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv/docs-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

.venv-newest/ready: pyproject.toml
	python$(NEWEST) -m venv .venv-newest || micromamba create --yes --quiet \
		--prefix "$(CURDIR)/.venv-newest" --channel conda-forge python=$(NEWEST) pip
	.venv-newest/bin/python -m pip install --quiet --upgrade --editable ".[test]" jax
	touch $@

# The compiler alone, without CUDA's large libraries.
.venv-cuda-compiler/ready: pyproject.toml
	$(PYTHON) -m venv .venv-cuda-compiler
	.venv-cuda-compiler/bin/python -m pip install --quiet --editable . \
		jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	touch $@

.venv-gpu/ready: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable ".[test]" "jax[cuda12]"
	touch $@
