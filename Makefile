PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test oldest lint validate bench sample-data marker-lines iodine-lines bundled-data atmosphere library pictures clean

demo: $(VENV)/.core
	$(BIN)/mlccf ccf sample_data -t sample_data/template.fits --format table

test: $(VENV)/.extra-test
	$(ONE_THREAD) $(BIN)/python -m pytest -n auto

oldest:
	bash .ci/oldest-check

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

validate: $(VENV)/.extra-validate
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.accuracy
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.model
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.stars
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.atmosphere
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.cell
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.orbits
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.binaries
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.multiples
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.unattended

bench: $(VENV)/.extra-bench
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.speed
	$(ONE_THREAD) $(BIN)/python -m tests.benchmarks.scaling

sample-data: $(VENV)/.core
	$(BIN)/mlccf simulate spectra sample_data --overwrite

marker-lines: $(VENV)/.core
	$(BIN)/python -m tools.marker_lines > mlccf_cli/frames/marker_lines.csv

iodine-lines: $(VENV)/.core
	$(BIN)/python -m tools.iodine_lines > mlccf_cli/exposure/iodine_lines.csv

bundled-data: $(VENV)/.core
	$(BIN)/python -m tools.bundled_data

atmosphere: $(VENV)/.core
	$(ONE_THREAD) $(BIN)/python -m tools.atmosphere

library: $(VENV)/.core
	$(ONE_THREAD) $(BIN)/python -m tools.library

pictures: $(VENV)/.extra-plot
	$(BIN)/python -m tests.benchmarks.pictures

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.extra-%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
