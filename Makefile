PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint docs benchmark

demo: $(VENV)/.has-package
	$(BIN)/hedepso run cec2017/f1 --dim 30 --runs 64
	$(BIN)/hedepso run cec2017/f5 --dim 10 --runs 256
	$(BIN)/hedepso run cec2017/f15 --dim 10 --runs 256

# XLA's compiler allocates many small blocks. Other C libraries than glibc ignore this.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=4000:glibc.malloc.mxfast=0
MALLOC := $(MALLOC):glibc.malloc.top_pad=0x4000000:glibc.malloc.mmap_threshold=0x2000000

# Many tests start a process, which would otherwise read the source anew where Python keeps no bytecode.
test: lint docs
	$(BIN)/python -m compileall -q hedepso_jax
	GLIBC_TUNABLES=$(MALLOC) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder $(OPTIONS)

test-all:
	$(MAKE) test OPTIONS=--thorough

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A broken link is a warning. Every page is read afresh, since an unchanged one can hold such a link.
docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

benchmark: $(VENV)/.has-benchmarks
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/first_call.py
	$(BIN)/python benchmarks/checks.py
	$(BIN)/python -m benchmarks.auto seconds
	$(BIN)/python -m benchmarks.fitting spectra

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# The tests' requirements include those of the manual.
$(VENV)/.has-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[test]" $(PINS)
	touch $@ $(VENV)/.has-docs

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
