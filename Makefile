# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
ARGS ?=
# `$(call install,VENV,WHAT)`. With UV set to uv's path it is ten times as quick, and pip steps in if
# uv cannot reach the packages.
install = $(if $(UV),$(UV) pip install --quiet --python $(1)/bin/python $(2) ||) $(1)/bin/pip install --quiet $(2)

.PHONY: demo test quick quick-tests compile test-lowest lint docs reference pictures bench soak fast-soak install clean

demo: .venv/.core
	$(BIN)/wavetag demo $(ARGS)

# Many tests wait for real time to pass, so five at once suit two cores. See tests/conftest.py.
test: compile
	$(BIN)/pytest -n 5 --dist loadgroup -rs $(ARGS)

quick: .venv/.dev
	$(MAKE) --jobs=2 --output-sync --no-print-directory lint quick-tests

quick-tests: compile
	$(BIN)/pytest -n 2 -m 'not slow' --quiet $(ARGS)

compile: .venv/.dev
	$(BIN)/python -m compileall -q service kernels
	$(BIN)/wavetag check --compile

# A short check with each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv build/lowest
	$(PYTHON) tests/lowest/versions.py > build/lowest/versions.txt
	$(call install,build/lowest,--constraint build/lowest/versions.txt --editable '.[analysis]' --editable '.[cluster]')
	PYTHONDONTWRITEBYTECODE= nice build/lowest/bin/wavetag check --compile
	PYTHONDONTWRITEBYTECODE= build/lowest/bin/python tests/lowest/check.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

reference: .venv/.dev
	$(BIN)/python -m manual.reference

pictures: .venv/.dev
	$(BIN)/python -m manual.pictures

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/.dev
	$(BIN)/python -m benchmarks soak gate_soak bridge_soak

fast-soak: .venv/.dev
	$(BIN)/python -m benchmarks fast_soak hit_soak

install: .venv/.dev

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "wavetag needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(call install,.venv,--editable .)
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(call install,.venv,--editable '.[dev]')
	@touch $@ .venv/.core
