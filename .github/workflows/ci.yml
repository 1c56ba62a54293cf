name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - name: Fetch the real data that data/README.md describes
        env:
          URL: ${{ vars.SCWIGW_DATA_URL }}
        run: |
          # GitHub gives no repository variables to pull requests from forks.
          if [ -z "$URL" ]; then
            echo "::notice::SCWIGW_DATA_URL is not set, so the tests of real data and the notebooks are skipped."
            echo "SCWIGW_WITHOUT_DATA=1" >> "$GITHUB_ENV"
          else
            mkdir "$RUNNER_TEMP/data"
            curl --fail --location "$URL" | tar xz -C "$RUNNER_TEMP/data"
          fi
      - name: Ruff, mypy, docs, wheel, and the tests on both Pythons
        run: SCWIGW_DATA="$RUNNER_TEMP/data" bash .ci/run

  oldest:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    env:
      SCWIGW_WITHOUT_DATA: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: The tests on the oldest releases that we declare
        run: bash .ci/oldest

  laptops:
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    env:
      SCWIGW_WITHOUT_DATA: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - name: Install without a compiler, and run the demo
        shell: bash
        run: |
          python -m pip install --upgrade pip
          python -m pip install --only-binary :all: .
          scwigw demo --out demo
      - name: The tests on simulated data
        shell: bash
        run: |
          python -m pip install --editable ".[dask]" --group test
          python -m pytest --quiet --numprocesses auto
