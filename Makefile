PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-tools lint

demo: .venv/installed
	$(BIN)/dctm demo -o out/demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# The labelling tools' own readers. They pin other versions than ours, and so get their own environment.
test-tools:
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/python -m pip install -e ".[test]" datumaro deeplabcut label-studio-sdk labelme ultralytics
	QT_QPA_PLATFORM=offscreen .venv-tools/bin/pytest tests/labels/test_tools.py

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[test]"
	touch .venv/installed $@
