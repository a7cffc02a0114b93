# Needs only Python 3.11+ and make. Each target sets up what it needs in .venv.
PYTHON ?= python3
SCENARIO ?= demo
ARGS ?=
SITE ?= build/docs
DOCS ?= docs
BIN := .venv/bin
# The tests start hundreds of processes, each of which would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs pictures install clean

run: .venv/has-run
	$(BIN)/treeloop run $(SCENARIO) $(ARGS)

test: .venv/has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(if $(ALL),,-m 'not slow') $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It starts afresh each time, since a link is only checked when its page is built.
docs: .venv/has-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs $(SITE)
	$(BIN)/python -m docs.tools.notebook $(SITE)
	@echo "Open $(SITE)/index.html"

pictures: .venv/has-dev
	$(BIN)/python -m docs.tools.pictures $(DOCS)
	$(BIN)/python -m docs.tools.glossary $(DOCS)

install: .venv/has-run

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"treeloop needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/has-run

.venv/has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/has-run .venv/has-docs
