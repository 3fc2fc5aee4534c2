name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  nox:
    name: ${{ matrix.session }} (${{ matrix.python }})
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11"]
        session: [lint, types, tests, frameworks, lowest, coverage, docs, package]
        include:
          - { python: "3.12", session: tests }
          - { python: "3.13", session: tests }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the package session clones the checkout
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install nox
      - run: nox -s ${{ matrix.session }}
