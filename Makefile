PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each core has a worker, so threads in linear algebra would only wait for one another.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q \
	-n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder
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

# R's peers come from Debian where R is installed without them; otherwise they are skipped.
bench: $(VENV)/bench.installed
	@for peer in mclust flexmix; do \
		if command -v Rscript >/dev/null && ! Rscript -e "library($$peer)" >/dev/null 2>&1; then \
			apt-get install -y r-cran-$$peer || echo "could not install r-cran-$$peer"; fi; done
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/waits.py
	$(BIN)/python benchmarks/regression_speed.py
	$(BIN)/python benchmarks/vector_speed.py

# The environment, with one set of extras.
$(VENV)/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	touch $@
