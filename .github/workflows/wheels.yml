name: Wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Use MinGW, since MSVC has no vector extensions
        if: runner.os == 'Windows'
        shell: bash
        run: |
          printf '[build_ext]\ncompiler = mingw32\n' > "$RUNNER_TEMP/mingw.cfg"
          echo "DIST_EXTRA_CONFIG=$RUNNER_TEMP/mingw.cfg" >> "$GITHUB_ENV"
      - uses: pypa/cibuildwheel@v3.0.0
        env:
          # One wheel, on Python's limited API, serves 3.10 and every later version. It is built on the
          # first Python here, and tested on both.
          CIBW_BUILD: cp310-* cp313-*
          CIBW_SKIP: "*musllinux*"
          CIBW_ARCHS: auto64
          CIBW_ENVIRONMENT: TORCH_NEMO_BUILD=strict
          CIBW_TEST_REQUIRES: numpy pytest
          CIBW_TEST_SOURCES: examples pyproject.toml tests
          CIBW_TEST_COMMAND: python -m pytest tests/backends/native/test_kernel.py tests/backends/native/test_process.py -k "not ctrl_c"
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: wheelhouse/*.whl
