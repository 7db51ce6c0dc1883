# The README's two commands, on each system. `.ci/run` has the longer checks, for Linux.
name: platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  readme:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install, and fit 100,000 spots
        run: pip install . && python -m jaxlm
        env:
          # A fall back to XLA would hide a kernel that doesn't work here.
          PYTHONWARNINGS: "error:jaxlm is using XLA"
      - name: Run the tests
        if: ${{ !cancelled() }}
        run: pip install -q ".[test]" && pytest -n 2
