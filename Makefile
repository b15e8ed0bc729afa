PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-colab test-newest pytest lint docs benchmark accelerators notebooks

demo: $(VENV)/.has-package
	$(BIN)/hedepso run cec2017/f1 --dim 30 --runs 64
	$(BIN)/hedepso run cec2017/f5 --dim 10 --runs 256
	$(BIN)/hedepso run cec2017/f15 --dim 10 --runs 256

# XLA's compiler allocates many small blocks. Other C libraries than glibc ignore this.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=4000:glibc.malloc.mxfast=0
MALLOC := $(MALLOC):glibc.malloc.top_pad=0x4000000:glibc.malloc.mmap_threshold=0x2000000

test: lint docs
	$(MAKE) pytest

test-all:
	$(MAKE) test OPTIONS=--thorough

# Many tests start a process, which would otherwise read the source anew where Python keeps no bytecode.
pytest: $(VENV)/.has-test
	$(BIN)/python -m compileall -q hedepso_jax
	GLIBC_TUNABLES=$(MALLOC) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder $(OPTIONS)

# Every test and notebook with other versions, each set in an environment of its own.
RECENT_PYTHON ?= python3.13
COLAB_JAX ?= 0.11.1
COLAB := jax==$(COLAB_JAX) jaxlib==$(COLAB_JAX) numpy==2.1.3 scipy==1.16.3 pandas==2.2.3 matplotlib==3.10.0
WITH_OTHERS = $(MAKE) pytest PYTHON=$(RECENT_PYTHON) OPTIONS="--thorough $(OPTIONS)"

test-colab:
	$(WITH_OTHERS) VENV=.venv-colab-$(COLAB_JAX) PINS="$(COLAB)"

# The stamp goes, so that pip looks for a newer JAX each time.
test-newest:
	rm -f .venv-newest/.has-test
	$(WITH_OTHERS) VENV=.venv-newest PINS="--upgrade jax jaxlib numpy scipy optax chex"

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
	$(BIN)/python -m benchmarks.waves
	$(BIN)/python -m benchmarks.auto seconds
	$(BIN)/python -m benchmarks.fitting spectra

# The compilers stay out of every other environment, since JAX would load them in each process.
# They run without a network, or the TPU's library would ask a cloud service where it is.
COMPILERS ?= .venv-accelerators

accelerators: $(COMPILERS)/.has-compilers
	unshare --map-root-user --net $(COMPILERS)/bin/python -m benchmarks.accelerators $(OPTIONS)

$(COMPILERS)/.has-compilers: pyproject.toml
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install -q -e ".[tpu]"
	version=$$($(COMPILERS)/bin/python -m pip show jaxlib | sed -n 's/^Version: //p'); \
		$(COMPILERS)/bin/python -m pip install -q --no-deps jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	touch $@

notebooks: $(VENV)/.has-test
	$(BIN)/python notebooks/refresh.py $(OPTIONS)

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
