"""Reading tables of several shapes: python benchmarks/read.py [long] [wide] [curves]"""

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
WIDE = """
import sys, time
import isoflop
def seconds(columns):
    header = ["params", "tokens", "loss", *(f"c{i}" for i in range(columns - 3))]
    rows = [[f"{n}e8", f"{n}e9", "3.1", *[f"{n}.5"] * (columns - 3)] for n in range(1, 6)]
    with open(sys.argv[1], "w") as file:
        file.writelines(",".join(row) + "\\n" for row in [header, *rows])
    start = time.process_time()
    try:
        isoflop.read(sys.argv[1])
    except isoflop.InputError as error:
        assert columns > 20_000 and f"{columns:,} columns" in str(error)
    return time.process_time() - start
seconds(10)
print(seconds(2_000), seconds(19_999), seconds(1_000_000))
"""
CURVES = """
import sys, time, warnings
from pathlib import Path
import numpy as np
from curves import ladder
import isoflop
warnings.simplefilter("error", RuntimeWarning)
def curves(runs, **how):
    sizes = np.geomspace(2e7, 2e9, runs // 2).round()
    return ladder(np.random.default_rng(0), sizes, (10, 40), records=5000 // runs, **how)
def measure(name, *frames):
    (folder := Path(sys.argv[1], name)).mkdir()
    for number, frame in enumerate(frames):
        frame.to_csv(folder / f"{number}.csv", index=False)
    start = time.process_time()
    str(isoflop.fit(folder))
    print(f"5,000 rows, {name}: {time.process_time() - start:.1f} s of processor time", flush=True)
measure("10 runs", curves(10))
measure("100 runs", curves(100))
measure("1,000 runs", curves(1000))
measure("100 runs at a constant rate", curves(100, schedule="constant").assign(schedule="constant"))
rates = np.tile(np.linspace(1e-3, 1e-4, 50), 100)
measure("100 runs with a logged rate", curves(100).assign(lr=rates))
measure("100 files", *(run.drop(columns="run") for _, run in curves(100).groupby("run")))
measure("no run column", curves(100).drop(columns="run"))
measure("no run or step column", curves(100).drop(columns=["run", "step"]))
"""


def python(code, *arguments):
    tests = Path(__file__).parents[1] / "tests"
    return subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)], cwd=tests)


def long_tables(folder):
    """Reading and fitting up to 1,000 runs of 10,000 logged steps."""
    seconds = {}
    for runs in (100, 1000):
        python(MAKE, path := folder / "runs.parquet", runs)
        seconds[runs], gigabytes = map(float, python(MEASURE, path).split())
        print(f"{runs:,} runs: {seconds[runs]:.1f} s, {gigabytes:.2f} GB")
    print(f"Ten times the runs cost {seconds[1000] / seconds[100]:.1f} times the time.")


def wide_tables(folder):
    narrow, wide, refused = map(float, python(WIDE, folder / "wide.csv").split())
    print(f"19,999 columns: {wide:.1f} s of processor time")
    print(f"Ten times the columns cost {wide / narrow:.1f} times the time.")
    print(f"Refusing a million columns costs {refused / wide:.2f} times as much as reading 19,999.")


def curve_tables(folder):
    print(python(CURVES, folder).decode(), end="")


with tempfile.TemporaryDirectory() as scratch:
    for name, measure in {"long": long_tables, "wide": wide_tables, "curves": curve_tables}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            measure(Path(scratch))
