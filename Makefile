PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NATIVE = $(wildcard structest/engine/native/*.cc structest/engine/native/*.h)
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint bench docs wheel-check newest-jax wheels linux-check windows-check arm-check

demo: $(VENV)/.base
	$(BIN)/structest demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow'

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/python build_tools/kernel_backend.py --lint

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.jobs
	$(BIN)/python -m benchmarks.engine
	$(BIN)/python -m benchmarks.solver
	$(BIN)/python -m benchmarks.identity

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

wheels: $(VENV)/.wheels
	$(BIN)/python -m build_tools.wheels

linux-check windows-check arm-check: %-check: wheels
	PYTHON=$(BIN)/python bash .ci/check-system $*

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

newest-jax:
	bash .ci/check-newest-jax

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("structest needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

# Installing compiles the kernel, so a change to its source installs again.
$(VENV)/.base: pyproject.toml constraints.txt $(NATIVE) | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.docs $(VENV)/.wheels: $(VENV)/.%: pyproject.toml constraints.txt $(NATIVE) | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	@touch $@
