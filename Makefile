PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
READY := .venv/.ready
DEV_READY := .venv/.dev-ready
# GridLAB-D has no wheel for Linux on ARM; its tests skip there.
EXTRAS := dev,bench$(if $(filter aarch64,$(shell uname -m)),,$(shell printf ,gridlabd))

.PHONY: demo test lint types bench clean

demo: $(READY)
	$(BIN)/voltpursuit run

test: $(DEV_READY)
	$(BIN)/pytest -n 2 --dist loadfile $(PYTEST_ARGS)

lint: $(DEV_READY) types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the folders laid out under the name they install as.
types: $(DEV_READY)
	mkdir -p build/src/voltpursuit
	for part in agent federates solver; do ln -sfn ../../../$$part build/src/voltpursuit/$$part; done
	cd build/src && $(BIN)/mypy --config-file ../../pyproject.toml -p voltpursuit

bench: $(DEV_READY)
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(DEV_READY): pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@ $(READY)
