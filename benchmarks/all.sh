#!/usr/bin/env bash
# Reproduces docs/benchmarks.md, and redraws its figures. Each script's output is kept in build/benchmarks.
# It takes about an hour on two cores, which should be idle for the last twenty minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
python -m pip install --quiet -e ".[dask]" -r benchmarks/requirements.txt
rm -rf build/benchmarks
mkdir -p build/benchmarks
export OPENBLAS_NUM_THREADS=1

measure() { python "benchmarks/$1.py" "${@:2}" >>"build/benchmarks/$1.txt" && echo "$1: $SECONDS s"; }
export -f measure

# Counts of calls do not depend on the load, so these run side by side, the longest first.
xargs -P "$(nproc)" -L 1 bash -c 'measure "$@"' - <<'END'
solved --jobs 1 --plot docs/solved.png
intervals
life_cycle
covering
workers clock
posterior small large
confirming
verdicts
unseen
missing
constrained
edits
demand
END
measure posterior workers
measure workers sleeping
for script in methods speed routes growth; do measure "$script"; done
tail -n +1 build/benchmarks/*.txt
