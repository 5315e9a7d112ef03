"""Reading and fitting 1,000 runs of 10,000 logged steps: python benchmarks/read.py"""

import subprocess
import sys
import tempfile
from pathlib import Path

MAKE = """
import sys
from simulation import logs
logs(runs=int(sys.argv[2]), records=10_000).to_parquet(sys.argv[1])
"""
MEASURE = """
import resource, sys, time
from isoflop import fit
start = time.perf_counter()
fit(sys.argv[1])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def python(code, *arguments):
    tests = Path(__file__).parents[1] / "tests"
    return subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)], cwd=tests)


seconds = {}
with tempfile.TemporaryDirectory() as folder:
    for runs in (100, 1000):
        python(MAKE, path := Path(folder) / "runs.parquet", runs)
        seconds[runs], gigabytes = map(float, python(MEASURE, path).split())
        print(f"{runs:,} runs: {seconds[runs]:.1f} s, {gigabytes:.2f} GB")
print(f"Ten times the runs cost {seconds[1000] / seconds[100]:.1f} times the time.")
