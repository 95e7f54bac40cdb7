name: Environments

on:
  push:
    branches: [main]
  pull_request:
    paths: [pyproject.toml, Makefile, .ci/install, .github/workflows/environments.yml]
  schedule:
    - cron: "17 5 * * 1" # new releases of the dependencies can break an install

permissions:
  contents: read

concurrency:
  group: environments-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        target: [test-lowest, test-install]
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          fetch-depth: 0 # pip clones this repository
          persist-credentials: false
      - uses: actions/setup-python@e797f83bcb11b83ae66e0230d6156d7c80228e7c # v6.0.0
        with:
          python-version: "3.11"
      - run: make "$TARGET"
        env:
          TARGET: ${{ matrix.target }}
          TORCH: torch torchvision --index-url https://download.pytorch.org/whl/cpu
