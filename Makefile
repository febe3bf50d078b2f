PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt -e
SPHINX := $(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

.PHONY: run docs test test-lowest paper bench pictures

run: .venv/installed
	$(BIN)/mfg-egta train $(ARGS)

docs: .venv/installed-docs
	$(SPHINX)
	@echo "The manual is at build/docs/index.html"

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(SPHINX)
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2
	$(BIN)/python -m benchmarks --smoke

# The tests on the lowest versions that pyproject.toml allows. Packages in KEEP stay as pinned.
# MFGLib is left out, since it needs a later SciPy.
KEEP ?=
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tests/lowest_versions.py $(KEEP) > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt -e '.[contrib,ray]' hypothesis pytest-xdist
	.venv-lowest/bin/pytest -q -n 2 --ignore tests/mfg_envs/games/test_mfglib.py

paper: .venv/installed
	$(BIN)/python -m benchmarks paper

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

pictures: .venv/installed
	$(BIN)/python -m benchmarks.pictures

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mfg-egta needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ .venv/installed
