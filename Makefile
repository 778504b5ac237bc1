PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test quick slow lint docs notebooks package solvers live

demo: $(VENV)/.base
	$(BIN)/jaxrom demo airfoil

# The tests, with the manual's shorter pages.
test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# Those that CI repeats on the newest Python.
quick: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m quick

# The paper's experiments, the longer trainings and pages, and tests in several processes.
slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m slow

# SU2, OpenFOAM, ANUGA, gmsh and Chromium, from conda-forge, Debian and PyPI.
solvers: $(VENV)/.solvers
	bash .ci/solvers

# Tiny cases of those solvers, their guides, and the viewer in a browser.
live: solvers
	PATH="$(abspath $(BIN)):$$PATH:$(abspath .solvers/bin)" $(BIN)/pytest -q -n auto --maxprocesses 4 -m live

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

# At a small size.
notebooks: $(VENV)/.dev solvers
	PATH="$(abspath $(BIN)):$$PATH:$(abspath .solvers/bin)" SMALL=1 $(BIN)/jupyter-execute notebooks/*.ipynb

# The demo, from a wheel and from a git install.
package: $(VENV)/.dev
	bash .ci/package $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxrom needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.solvers: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
