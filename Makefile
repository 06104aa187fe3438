PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile
NUMERICS = model engine methods inference

.PHONY: demo test test-numerics lint bench

demo: $(VENV)/base.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(PYTEST)

test-numerics: $(VENV)/test.installed
	$(PYTEST) $(NUMERICS:%=tests/%)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# mclust comes from Debian where R is installed without it; otherwise it is skipped.
bench: $(VENV)/bench.installed
	@if command -v Rscript >/dev/null && ! Rscript -e 'library(mclust)' >/dev/null 2>&1; then \
		apt-get install -y r-cran-mclust || echo "could not install r-cran-mclust"; fi
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/waits.py

# The environment, with one set of extras.
$(VENV)/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	touch $@
