PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := pytest -q -n 2 --dist worksteal
LOWEST := build/lowest

.PHONY: demo test accuracy pairs lowest docs lint install

demo: $(VENV)/core
	$(BIN)/hmwave demo

test: install
	$(BIN)/$(PYTEST)

accuracy: install
	$(BIN)/$(PYTEST) -m accuracy

pairs: install
	$(BIN)/$(PYTEST) -m "" --all-pairs tests/pairs

lowest: $(VENV)/core
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	$(LOWEST)/bin/$(PYTEST)

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/installed

# The package alone, which is all that the demo needs.
$(VENV)/core: pyproject.toml setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed: pyproject.toml setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $(VENV)/core $@
