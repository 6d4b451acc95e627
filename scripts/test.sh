#!/usr/bin/env bash
# Install what is needed, then lint, check types, layers and the manual, and test. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh test
# Without their bytecode, the libraries would be compiled again by every command that a test starts.
unset PYTHONDONTWRITEBYTECODE
export PATH="$PWD/.venv/bin:$PATH"

ruff check .
ruff format --check --quiet .
mypy
lint-imports --no-logo
mkdocs build --strict
pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
