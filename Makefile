PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test mutants bench accuracy

demo: .venv/examples-installed
	$(BIN)/python examples/fit_temperatures.py

test: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# Removes one term at a time, and checks that tests fail. ONLY=coulomb chooses by name.
mutants: .venv/dev-installed
	$(BIN)/python tests/mutants/run.py $(ONLY)

# SPARTA=/path/to/spa_serial adds that comparison; HUGE=1 adds a run of 1e8 particles.
bench: .venv/examples-installed
	$(BIN)/python benchmarks/run.py $(if $(SPARTA),--sparta "$(SPARTA)") $(if $(HUGE),--huge)

accuracy: .venv/examples-installed
	for script in benchmarks/accuracy*.py; do $(BIN)/python $$script || exit; done

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/%-installed
.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[$*]"
	touch $@
