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
          mkdir "$RUNNER_TEMP/data"
          curl --fail --location "${URL:?set the repository variable SCWIGW_DATA_URL}" | tar xz -C "$RUNNER_TEMP/data"
      - name: Ruff, mypy, docs, wheel, and the tests on both Pythons
        run: SCWIGW_DATA="$RUNNER_TEMP/data" bash .ci/run
