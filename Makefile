# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip compiles no bytecode, which halves its time. Python then compiles what is used, once.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-compiled lint docs

demo: $(VENV)/examples.installed
	$(BIN)/python -m pymc_demf.demo

test: $(VENV)/test.installed
	$(PYTEST)

test-slow: $(VENV)/test-slow.installed
	$(PYTEST) -m slow

test-compiled: $(VENV)/test.installed
	$(PYTEST) -m compiled

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning docs output/manual

# Debian's python3 comes without the module that puts pip into a new environment.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV) || { rm -f $@; echo "On Debian or Ubuntu, install python3-venv."; exit 1; }

$(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --disable-pip-version-check --editable ".[$*]"
	touch $@
