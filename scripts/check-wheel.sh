#!/usr/bin/env bash
# Builds the wheel, installs it without extras outside the checkout, and uses it.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv env
env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$project"
env/bin/pip install --quiet dist/*.whl "$@"
cp "$project/examples/runs.csv" .

env/bin/python -c 'import importlib.util; assert not importlib.util.find_spec("torch")'
for command in "fit runs.csv --out law.json" "predict law.json --flops 1e13" "audit runs.csv" \
    "report runs.csv --out report.html" "init" "plan study.toml"; do
    # shellcheck disable=SC2086
    env/bin/isoflop $command > /dev/null
done
(env/bin/isoflop demo 2>&1 || true) | grep -F "[train]"
echo "The wheel works without PyTorch."
