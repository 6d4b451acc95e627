#!/usr/bin/env bash
# Install this checkout into .venv, with the extras named by $1, unless that is already done.
set -euo pipefail
cd "$(dirname "$0")/.."

stamp=".venv/installed-${1:-core}"
if ! cmp -s pyproject.toml "$stamp"; then
  python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "Error: plds needs Python 3.11 or newer. Set PYTHON to one." >&2; exit 1; }
  echo "Installing into .venv ..." >&2
  [ -x .venv/bin/python ] || "$python" -m venv .venv
  .venv/bin/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".${1:+[$1]}"
  cp pyproject.toml "$stamp"
fi
