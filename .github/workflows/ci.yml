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
