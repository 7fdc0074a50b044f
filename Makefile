# VENV=path reuses an environment that exists already.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(wildcard torch_nemo/backends/native/csrc/*)

.PHONY: demo docs test test-sim compilers sanitize lint install oldest oldest-core oldest-extras

demo: install
	$(BIN)/torch-nemo fit

test: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# The quick part of the pitfall suite on a simulated device, which has TF32 and lacks float64.
test-sim: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --device sim --tf32 --no-float64 -m quick

docs: install
	$(BIN)/python -m sphinx -q -E -W --keep-going -d build/doctrees docs build/site

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

# Runs the kernel's tests on the copy of the package in the current folder.
kernel_tests = $(abspath $(BIN))/python -m pytest -q -o pythonpath="$$PWD $(CURDIR)/tests $(CURDIR)" $(CURDIR)/tests/backends/native$(1)

# The kernel's tests under the address and undefined-behaviour sanitizers, on a copy of the package. Linux, gcc.
sanitize: install
	TORCH_NEMO_BUILD=sanitize $(BIN)/python setup.py -q build --build-base build/sanitize --build-lib build/sanitize/lib
	cd build/sanitize/lib && ASAN_OPTIONS=detect_leaks=0 TORCH_NEMO_BUILD=sanitize \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(call kernel_tests) $(CURDIR)/tests/nn/test_rnn.py -s

# The kernel must build with each of these, with no warning, and pass its tests.
COMPILERS ?= gcc clang
compilers: install
	set -e; for compiler in $(COMPILERS); do \
		CC=$$compiler LDSHARED="$$compiler -shared" TORCH_NEMO_BUILD=strict $(BIN)/python setup.py -q build \
			--build-base build/$$compiler --build-lib build/$$compiler/lib; \
		(cd build/$$compiler/lib && $(call kernel_tests,/test_kernel.py) $(CURDIR)/tests/backends/native/test_methods.py); \
	done

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg setup.py $(KERNEL)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@

# `make oldest` tries the lower bounds in setup.cfg. It takes two environments, since the extras ask for a
# newer torch than the layers do. OLDEST=path puts them elsewhere.
OLDEST ?= build/oldest
OLDEST_PYTHON ?= python3.10
CORE_TESTS ?= tests/nn/test_dense.py tests/nn/test_conv.py tests/nn/test_deep_equilibrium.py tests/nn/test_propagation.py \
	tests/nn/test_rnn.py tests/pitfalls/test_gradients.py tests/pitfalls/test_living_in_pytorch.py::test_export
EXTRAS_TESTS ?= tests/formats tests/cli tests/training tests/project/test_benchmark.py tests/pitfalls/test_living_in_pytorch.py::test_export

# The requirements in one section of setup.cfg, with each >= turned into ==.
pins = sed -n '/^\[$(1)\]/,/^\[/ s/^  *\([A-Za-z][^ ]*\)>=/\1==/p' setup.cfg
# Old libraries warn of what their newer dependencies have deprecated, and an old torch of its own gradcheck
# and of the constants in its own exports. Of the files in tests/formats, an old Lightning warns that the
# checkpoint is newer, and an old torch cannot read the exported programs at all.
OLDEST_PYTEST := -m pytest -q -W ignore::DeprecationWarning \
	-W "ignore:The loaded checkpoint was produced with Lightning" \
	-W "ignore:Attempted to insert a get_attr Node" -W "ignore:Node " -W 'ignore:Please use `torch.vmap`' \
	-k "not test_an_exported_program"

oldest: oldest-core oldest-extras

oldest-core: $(OLDEST)-core/.installed
	PYTHONPATH="$(CURDIR)" $(OLDEST)-core/bin/python $(OLDEST_PYTEST) $(CORE_TESTS)

oldest-extras: $(OLDEST)/.installed
	PYTHONPATH="$(CURDIR)" $(OLDEST)/bin/python $(OLDEST_PYTEST) $(EXTRAS_TESTS)

$(OLDEST)-core/.installed: setup.cfg
	test -x $(@D)/bin/python || $(OLDEST_PYTHON) -m venv $(@D)
	$(call pins,options) > $(@D)/pins.txt
	$(call pins,options.extras_require) | grep -E '^(numpy|pytest|scipy)==' >> $(@D)/pins.txt
	$(@D)/bin/python -m pip install -q -r $(@D)/pins.txt
	touch $@

$(OLDEST)/.installed: setup.cfg
	test -x $(@D)/bin/python || $(OLDEST_PYTHON) -m venv $(@D)
	$(call pins,options.extras_require) > $(@D)/pins.txt
	$(@D)/bin/python -m pip install -q -r $(@D)/pins.txt
	touch $@
