#!/bin/sh
# Reproduces docs/benchmarks.md and the figures on the verdict, but for the suites that need outside data. It takes about an
# hour on two cores; the peers take some hours more, once, and are then kept in build/peers.
set -e
cd "$(dirname "$0")/.."
python -m pip install --quiet . -r benchmarks/requirements.txt
python benchmarks/slow.py
python benchmarks/calls.py
python benchmarks/confirming.py
python benchmarks/edits.py
python benchmarks/verdicts.py 6000 5
python benchmarks/unseen.py
python benchmarks/missing.py
python benchmarks/demand.py
python benchmarks/posterior.py
python benchmarks/workers.py
python benchmarks/speed.py
python benchmarks/startup.py
