# Each target first makes a virtual environment in $(VENV), and installs what it needs there.
PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12 python3.11,\
	$(shell $(name) -c "import sys; (3, 11) <= sys.version_info < (3, 15) and print('$(name)')" 2>/dev/null)))
VENV ?= .venv
TESTS ?=
NOTEBOOKS ?=

.PHONY: demo test test-slow test-extended lint notebooks

demo: $(VENV)/.installed
	$(VENV)/bin/ioc-ppl demo

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder $(TESTS)

test-slow:
	$(MAKE) test TESTS="-m 'slow and not extended' $(TESTS)"

test-extended:
	$(MAKE) test TESTS="-m extended $(TESTS)"

lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# Runs the notebooks, or those named in NOTEBOOKS, and stores their outputs.
notebooks: $(VENV)/.installed-test
	$(VENV)/bin/python notebooks/refresh.py $(NOTEBOOKS)

$(VENV)/bin/python:
	$(or $(PYTHON),$(error Found no Python from 3.11 to 3.14. Name one: make PYTHON=/path/to/python)) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
