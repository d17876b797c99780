PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The install compiles nothing, to save time, so let Python keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

SELECT = not slow
WORKERS = --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo docs pictures test test-slow test-all test-floors gpu bench-env

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(VENV)/.test
	$(BIN)/python tools/pictures.py $(NAMES)

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	(NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build && $(BIN)/mypy) & checks=$$!; \
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -m "$(SELECT)" $(WORKERS); \
	tests=$$?; wait $$checks && exit $$tests

test-slow: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -m slow $(WORKERS)

test-all: SELECT =
test-all: test

# The suite on the oldest version of each dependency that pyproject.toml allows, in an environment of its own.
test-floors: $(VENV)-floors/.stamp
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(VENV)-floors/kernels $(VENV)-floors/bin/pytest -q -m "$(SELECT)" $(WORKERS)

$(VENV)-floors/.stamp: pyproject.toml
	$(PYTHON) -m venv $(VENV)-floors
	$(VENV)-floors/bin/python -m pip install --quiet --no-compile --editable ".[floors]" \
		$$(sed -n 's/^dependencies = //p' pyproject.toml | tr -d '[]",' | sed 's/>=/==/g')
	touch $@

# This one installs nothing, since a GPU machine has its own torch and may have no network.
gpu:
	$(PYTHON) -m benchmarks.gpu --budget 540 --out out/gpu $(OPTIONS)

bench-env: $(VENV)/.bench

# One stamp file per extra, so that an extra is installed again only when pyproject.toml changes.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
