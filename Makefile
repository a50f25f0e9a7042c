# `make demo` and `make test` need only Python 3.11 or newer. Everything is installed into .venv.
NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for python in python3 python3.11 python3.12 python3.13 python3.14; do \
	$$python -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# Many short processes start below, and each would compile the source again where Python may not cache it.
COMPILE := $(BIN)/python -m compileall -q common client server
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet

.PHONY: demo test test-full planted-bugs install lint protos protos-released

demo: .venv/has-product
	@$(COMPILE)
	$(BIN)/aliquot demo $(ARGS)

test: .venv/has-test
	@$(COMPILE)
	$(PYTEST) -m "not full" $(ARGS)

# The tests that `make test` leaves out: slow ones, and those that need MariaDB, R or the released commit.
test-full: .venv/has-test
	@$(COMPILE)
	$(PYTEST) -m full $(ARGS)

# Breaks the privacy code in many ways, and shows the test that catches each. `make test-full` includes it.
planted-bugs: .venv/has-test
	@$(COMPILE)
	$(BIN)/python tests/run_planted_bugs.py $(ARGS)

install: .venv/has-product

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python protos/generate.py --check
	$(BIN)/buf lint protos
	$(BIN)/buf breaking protos --against tests/fixtures/protos.binpb

protos: .venv/has-dev
	$(BIN)/python protos/generate.py

# Run at each release: from then on, `make lint` refuses changes that would break its peers.
protos-released: .venv/has-dev
	$(BIN)/buf build protos --exclude-source-info --output tests/fixtures/protos.binpb

.venv/has-pip:
	@test -n "$(PYTHON)" || { echo "Aliquot needs Python 3.11 or newer. Install it, or set PYTHON."; exit 1; }
	@$(PYTHON) -m venv .venv || { echo "Python cannot make a virtual environment. On Debian: apt install python3-venv"; exit 1; }
	@touch $@

.venv/has-product: pyproject.toml .venv/has-pip
	@echo "Installing Aliquot into .venv (about a minute, the first time only)"
	@$(INSTALL) .
	@touch $@

.venv/has-test: pyproject.toml .venv/has-pip
	@echo "Installing Aliquot and its test tools into .venv"
	@$(INSTALL) '.[test]'
	@touch $@ .venv/has-product

.venv/has-dev: pyproject.toml .venv/has-pip
	@echo "Installing Aliquot and its development tools into .venv"
	@$(INSTALL) '.[dev]'
	@touch $@ .venv/has-test .venv/has-product
