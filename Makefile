PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEV_READY := .venv/.dev-ready
# GridLAB-D has no wheel for Linux on ARM; its tests skip there.
EXTRAS := dev,bench$(if $(filter aarch64,$(shell uname -m)),,$(shell printf ,gridlabd))
# An editable install has no bytecode yet, and the first solve compiles the solver's kernels.
COMPILE := $(BIN)/python -m compileall -q agent federates solver \
	&& $(BIN)/voltpursuit solve demo > /dev/null

.PHONY: demo test lint types bench clean

demo: $(READY)
	$(BIN)/voltpursuit run

test: $(DEV_READY)
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist loadfile $(PYTEST_ARGS)

lint: $(DEV_READY) types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the folders laid out under the name they install as.
types: $(DEV_READY)
	mkdir -p build/src/voltpursuit
	for part in agent federates solver; do ln -sfn ../../../$$part build/src/voltpursuit/$$part; done
	cd build/src && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p voltpursuit

bench: $(DEV_READY)
	$(COMPILE)
	$(BIN)/python -m benchmarks $(PARTS)

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(COMPILE)
	touch $@

$(DEV_READY): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	$(COMPILE)
	touch $@ $(READY)
