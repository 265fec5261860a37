PYTHON ?= python3
BIN := .venv/bin

SITE := build/manual
NOTEBOOKS := $(patsubst example_fits/%,build/notebooks/%,$(wildcard example_fits/*.ipynb))

.PHONY: demo test coverage lint docs install

demo: .venv/.demo-ready
	$(BIN)/threeml-ixpe demo

test: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(PYTEST_ARGS)

coverage:
	$(MAKE) test PYTEST_ARGS="--cov $(PYTEST_ARGS)"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The pages keep their places relative to each other, so that links also work in the repository.
docs: install $(NOTEBOOKS)
	rm -rf $(SITE) build/html
	mkdir -p $(SITE)/example_fits
	cp -r docs CITATION.cff LICENSE $(SITE)
	cp $(NOTEBOOKS) $(SITE)/example_fits
	cat README.md docs/site/contents.md > $(SITE)/index.md
	cat example_fits/README.md docs/site/notebooks.md > $(SITE)/example_fits/README.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site $(SITE) build/html
	@echo "Open build/html/index.html"

# The tests leave their run of each notebook here too, so after `make test` none is run again.
build/notebooks/%.ipynb: example_fits/%.ipynb $(shell find threeml_ixpe -name '*.py') | install
	$(BIN)/python -m pytest --quiet plugin_tests/manual/test_notebooks.py -k $*
	@# Without the real data, its notebook is shown unrun.
	@test -f $@ || { mkdir -p $(@D) && cp $< $@; }

install: .venv/.test-ready

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("threeml-ixpe needs Python 3.11 or newer; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.demo-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ .venv/.demo-ready
