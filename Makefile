# Needs only make and Python 3.11 or newer. Everything else is installed into .venv.
#
#   make demo                          simulate a study, scan it and analyse the results
#   make scan CONFIG="a.toml b.toml"   bring each config's results up to date
#   make run CONFIG="a.toml b.toml"    the same, with the analyses and the report
#   make test | lint                   check the code
#   make benchmark | paper             measure; these and `make test` take ARGS="..."
#
# `make scan ACMESCAN=acmescan ...` uses an existing installation and sets nothing up.

PYTHON ?= python3
VENV ?= .venv
CONFIG ?=
ARGS ?=

BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
INSTALLED_DEV := $(VENV)/.installed-dev

ifndef ACMESCAN
ACMESCAN := $(BIN)/acmescan
PROGRAM := $(INSTALLED)
endif

.PHONY: help demo scan run test lint benchmark paper

help:
	@sed -n '/^\#/!q; s/^\# \{0,1\}//p' Makefile

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "acmescan needs Python 3.11 or newer. Name one: make PYTHON=python3.12" >&2; exit 2; }
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(INSTALLED_DEV): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $(INSTALLED) $@

demo: $(INSTALLED)
	$(BIN)/acmescan simulate --out demo >/dev/null
	$(BIN)/acmescan run --config configs/demo.toml --refresh
	$(BIN)/python -m benchmarks.truth demo/truth.tsv demo/results

# acmescan writes one rule for each config, with its manifest as the target.
scan run: $(PROGRAM)
	$(if $(CONFIG),,$(error Name one config or more: make $@ CONFIG="liver.toml lung.toml"))
	@rules=$$($(ACMESCAN) make-rules --command $@ -- $(CONFIG)) && \
		printf '%s\n' "$$rules" | $(MAKE) --no-print-directory -f - scan

test: $(INSTALLED_DEV)
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(INSTALLED_DEV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

benchmark: $(INSTALLED_DEV)
	$(BIN)/python -m benchmarks.run $(ARGS)

paper: $(INSTALLED_DEV)
	$(BIN)/python -m benchmarks.paper $(ARGS)
