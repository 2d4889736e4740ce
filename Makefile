# Each target builds the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install quick test lint bench

demo: .venv/installed
	$(BIN)/wardbeat demo $(ARGS)

install: .venv/installed

quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m wardbeat.pipeline.warm_up
	$(BIN)/pytest --numprocesses auto --dist loadfile --quiet -m "not broker and not system" $(ARGS)

# Three processes, because most tests wait for a broker. The kernels are compiled first, or each would do it.
test: .venv/installed-dev
	$(BIN)/python -m wardbeat.pipeline.warm_up
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# ARGS names some parts of the first benchmark, to measure only those.
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.performance $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.hospital)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ .venv/installed
