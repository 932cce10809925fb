# To use another Python, give it an environment of its own: `make test PYTHON=python3.13 VENV=.venv-3.13`.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
BIN := $(VENV)/bin

.PHONY: demo test test-slow pytest lint docs bench accuracy notebooks

demo: $(VENV)/.installed
	$(BIN)/jaxsurv fit gbsg "Surv(years, status) ~ hormon + nodes + age" --family weibull

# The linters use one core, so they run beside the tests.
test: $(VENV)/.installed-dev
	@$(MAKE) --no-print-directory -j 2 pytest lint docs

pytest: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. Any warning, such as a broken link, fails the build.
docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

# `make bench CASES="cox km"` prints just those cases. A whole set, "built-in", "custom" or "further", rewrites its
# table in docs/performance.md.
bench: $(VENV)/.installed-dev $(PEERS)/.installed
	$(BIN)/python benchmarks/run.py --peers $(PEERS)/bin/python $(CASES)

# Rewrites the measured tables of docs/validation.md. Coverage takes about half an hour, and fails if it misses.
accuracy: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/mixed_precision.py
	$(BIN)/python benchmarks/gamma_tails.py
	$(BIN)/python benchmarks/interval_coverage.py

# Refreshes the outputs stored in the notebooks.
notebooks: $(VENV)/.installed-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ $(VENV)/.installed

# lifelines needs an older pandas, so the peers get an environment of their own.
$(PEERS)/.installed:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet --disable-pip-version-check lifelines survival comprisk scikit-survival
	touch $@
