PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint schemas lock bench gssc azurite psgscoring oldest

demo: .venv/installed
	$(BIN)/sleepbatch demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(if $(ALL),,-m 'not slow')

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Without this extra, the tests of GSSC are skipped. docs/predict.md says how to get PyTorch's small build first.
gssc: .venv/installed-dev
	$(BIN)/pip install -q $(PIP_FLAGS) -c constraints.txt -e '.[gssc]'

psgscoring: .venv/installed-dev
	$(BIN)/pip install -q $(PIP_FLAGS) -c constraints.txt -e '.[psgscoring]'

# Without this emulator, the tests of Azure are skipped. Its later releases need Node 22.
azurite: | $(BIN)/pip
	npm install --loglevel=error --no-audit --no-fund --ignore-scripts --prefix .venv/azurite azurite@3.35.0

schemas: .venv/installed
	$(BIN)/python schemas/generate.py

lock: .venv/installed-dev
	$(BIN)/pip freeze --exclude-editable | sed 's/+.*//' > constraints.txt

# Set TWINS to a folder with room for 12 GB, and LUNA to a Python with lunapi. Run it on an idle machine.
bench: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py --twins $(TWINS) $(if $(LUNA),--luna $(LUNA))

# A small run from the wheel, with the oldest version that pyproject.toml allows of each dependency.
oldest: | $(BIN)/pip
	$(BIN)/python tests/oldest_versions.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PIP_FLAGS) -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q $(PIP_FLAGS) -c constraints.txt -e '.[dev]'
	touch $@ .venv/installed
