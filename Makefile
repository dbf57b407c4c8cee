PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCE := pipeline workflows bids_app

.PHONY: install install-dev demo check test test-deployment test-lowest lint generated picture papers benchmarks pins

install: $(VENV)/installed
install-dev: $(VENV)/installed-dev

$(VENV)/libraries: requirements.txt
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dwiplan needs Python 3.11 or newer; name one, as in: make demo PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --requirement requirements.txt
	touch $@

# Installing records the version, so it is repeated after each commit or checkout.
$(VENV)/installed: $(VENV)/libraries pyproject.toml $(wildcard .git/logs/HEAD)
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

$(VENV)/installed-dev: requirements-dev.txt $(VENV)/libraries | $(VENV)/installed
	$(BIN)/pip install --quiet --requirement requirements-dev.txt
	touch $@

demo: install
	rm -rf demo/bids demo/out demo/kit
	$(BIN)/dwiplan-scheme study --preset cervical-cord --analysis aligned --shorten \
		--scanner siemens -o demo/kit
	$(BIN)/dwiplan-phantom demo/bids --subjects 12 --patients 6 --sites 2 --visits 2 --ruined 1 \
		--table demo/kit/study_scheme.dvs --repeats 2 --b-value 800 \
		--snr 10 --motion 0.2 --eddy 0.005 --tilt 6 --bend 10
	$(BIN)/dwiplan demo/bids demo/out participant --stage fit --study-table demo/kit \
		--derivatives demo/bids/derivatives/labels --levels 2 5
	$(BIN)/dwiplan demo/bids demo/out participant --stage validate --study-table demo/kit \
		--derivatives demo/bids/derivatives/labels --levels 2 5 \
		--participant-label 01 --session-label 1 --n-boot 200
	$(BIN)/dwiplan demo/bids demo/out group

check: lint
	$(BIN)/pytest -q -n 2 -m 'not slow and not deployment'

# ALL=1 adds the tests that are marked thorough, and DEPLOYMENT=1 those of test-deployment too.
# Files keep their order: by default those with the fewest tests come last, and the image's long
# build would then leave a core idle.
test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(if $(DEPLOYMENT),-m '',$(if $(ALL),-m 'not deployment'))

test-deployment: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m deployment

# The quick tests, with each dependency at the lowest version that pyproject.toml allows.
# Its Numba keeps a cache of its own, or each version would discard the other's kernels.
LOWEST := build/lowest
test-lowest:
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --requirement $(LOWEST)/pins.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest -q -n 2 -m 'not slow and not deployment'

# mypy finds the package by the name of its folder, hence the links.
lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typing/dwiplan
	for part in $(SOURCE); do ln -sfn ../../../$$part build/typing/dwiplan/$$part; done
	$(BIN)/mypy -p dwiplan

generated: install
	$(BIN)/python -m tools.describe api > docs/api.md
	$(BIN)/python -m tools.describe flags > docs/flags.md
	$(BIN)/python -m tools.describe boutiques > deploy/boutiques.json
	$(BIN)/python -m tools.describe references > docs/references.md

picture: demo $(VENV)/installed-dev
	$(BIN)/python -m tools.pictures

papers: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.papers docs/papers.md

benchmarks: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks $(ONLY)

# Needs uv.
PIN := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
pins:
	$(PIN) pyproject.toml --output-file requirements.txt
	$(PIN) pyproject.toml --extra dev --constraint requirements.txt --output-file requirements-dev.txt
