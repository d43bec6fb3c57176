PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard marsadmm_torch/_kernels/csrc/*)

.PHONY: demo test lint sanitize bench

demo: .venv/has-examples .venv/built
	$(BIN)/python examples/sparse_pca.py $(ARGS)

test: .venv/has-test .venv/built
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

# The kernels' agreement test, on a copy that GCC builds with AddressSanitizer and UBSan.
sanitize: .venv/has-test
	rm -rf build/sanitize && mkdir -p build/sanitize/lib && cp -r marsadmm_torch build/sanitize/lib
	g++ -std=c++17 -O0 -fPIC -shared -pthread -fsanitize=address,undefined -fno-sanitize-recover=all \
		-I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(filter %.cpp,$(NATIVE)) -o build/sanitize/lib/marsadmm_torch/_kernels/_native.abi3.so
	cd build/sanitize/lib && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		../../../$(BIN)/python -m pytest -q -o pythonpath= ../../../tests/test_kernels.py \
		../../../tests/test_solver.py -k kernels_agree

bench: .venv/has-benchmarks .venv/built
	$(BIN)/python -m benchmarks spca --dataset mnist $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Every install builds the kernel.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/built

.venv/built: setup.py $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
