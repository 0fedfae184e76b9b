# Every target sets up what it needs in .venv, and prints that on standard error only.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start thousands of programs, which without bytecode would each compile their source.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/python -m pytest
# Many tests wait for a process or a flush, so there is one worker more than there are cores.
WORKERS ?= $(shell n=$$(getconf _NPROCESSORS_ONLN); echo $$((n < 4 ? n + 1 : 4)))
IN_PARALLEL = -q -n $(WORKERS) --dist worksteal
EXTRAS ?= test
MAKEFLAGS += --no-print-directory

.PHONY: run test compiled test-compiled lint installs manual release-1 soak fuzz scale conformance ceph compose floors bench bench-installs clean

run: $(VENV)/.has-base  ## The shell on the embedded stack. ARGS are passed on.
	@$(BIN)/platterfs $(ARGS)

test: $(VENV)/.has-test
	$(PYTEST) $(IN_PARALLEL) $(ARGS)

COMPILED := $(abspath $(VENV))/compiled
compiled: | $(BIN)/pip
	$(BIN)/python -m venv --clear $(COMPILED)
	PLATTERFS_COMPILE=1 $(COMPILED)/bin/pip wheel --quiet --no-deps --wheel-dir $(COMPILED)/wheel .
	$(COMPILED)/bin/pip install --quiet -c constraints.txt "$$(ls $(COMPILED)/wheel/*.whl)[$(EXTRAS)]"

# The same suite on the compiled wheel. It runs from a copy, where no source can be imported.
test-compiled: compiled
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
		cp -R tests benchmarks docs examples README.md pyproject.toml "$$copy" && cd "$$copy" && \
		$(COMPILED)/bin/platterfs-server --version | grep '(compiled)' && \
		$(COMPILED)/bin/python -m pytest $(IN_PARALLEL) $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

# The long runs. docs/contributing.md says what each needs, and how long it takes.

installs: $(VENV)/.has-test
	$(PYTEST) tests/long/test_install.py $(ARGS)

manual: $(VENV)/.has-test
	$(PYTEST) tests/long/test_manual.py $(ARGS)

release-1: $(VENV)/.has-test
	$(PYTEST) tests/long/test_release_1.py $(ARGS)

soak: $(VENV)/.has-test
	$(BIN)/python -m tests.long.soak $(ARGS)

fuzz: $(VENV)/.has-test $(VENV)/.has-fuzz
	$(BIN)/python -m tests.long.fuzz $(ARGS)

scale: $(VENV)/.has-test
	$(PYTEST) -s tests/long/test_scale.py tests/long/test_fsck_scale.py $(ARGS)

conformance: $(VENV)/.has-test
	$(PYTEST) -s tests/long/test_mount*.py $(ARGS)

ceph: $(VENV)/.has-test
	$(PYTEST) -s tests/long/test_ceph.py $(ARGS)

compose: $(VENV)/.has-test
	$(PYTEST) -s tests/long/test_compose.py $(ARGS)

# The suite with the oldest version of each dependency that pyproject.toml allows.
FLOORS := $(VENV)/floors
floors: | $(BIN)/pip
	$(BIN)/python -m venv --clear $(FLOORS)
	$(BIN)/python tests/long/floors.py > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/python -m pip install --quiet -c $(FLOORS)/constraints.txt -e '.[test,mount]'
	$(FLOORS)/bin/python -m pytest -q $(ARGS)

bench: compiled
	$(COMPILED)/bin/python -m benchmarks $(ARGS)

bench-installs: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.installs $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info .*_cache .hypothesis

# Standard input may be a script for the shell, so nothing here reads it.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' </dev/null || \
		{ echo "PlatterFS needs Python 3.11 or later: try make PYTHON=python3.11" >&2; exit 2; }
	@echo "Making a virtual environment in $(VENV) ..." >&2
	@$(PYTHON) -m venv $(VENV) </dev/null >&2

$(VENV)/.has-base: pyproject.toml setup.py constraints.txt | $(BIN)/pip
	@echo "Installing PlatterFS in $(VENV) ..." >&2
	@$(INSTALL) -e . </dev/null >&2
	@touch $@

$(VENV)/.has-%: pyproject.toml setup.py constraints.txt | $(BIN)/pip
	@echo "Installing PlatterFS[$*] in $(VENV) ..." >&2
	@$(INSTALL) -e '.[$*]' </dev/null >&2
	@touch $@ $(VENV)/.has-base
