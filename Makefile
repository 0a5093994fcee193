PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-systemd lint bench soak

demo: $(VENV)/installed
	$(BIN)/rto-supervisor demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# Every test: those of `test`, the slow ones, and those against node-opcua, Chromium and systemd's tools.
test-all: $(VENV)/installed-dev
	tests/install-peers
	$(BIN)/pytest -n 2 -m ''

# docs/service.md, followed in a virtual machine. As root; it takes about half an hour.
test-systemd: $(VENV)/installed
	PYTHON=$(abspath $(BIN))/python tests/system/vm/run

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Ratios within one run; give it a quiet machine.
bench: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit 1; done
	$(BIN)/python -m benchmarks.gauntlet --seeds 0,1,2

soak: $(VENV)/installed-dev
	$(BIN)/python tests/soak_virtual.py --cycles 1000000
	$(BIN)/python tests/soak.py --cycles 100000

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ $(VENV)/installed
