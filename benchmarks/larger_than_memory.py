"""Weights simulated Parquet files without loading them, and reports the time and the process's peak memory.

python benchmarks/larger_than_memory.py --rows 50000000 --engine polars
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl
from workloads import MARGINS, generate, peak_megabytes, targets

import survey_ext

ROWS_A_FILE = 1_000_000
OUTCOMES = ["y0", "y1"]


def work(folder, engine, clusters):
    if engine == "duckdb":
        import duckdb

        frame = duckdb.connect(config={"memory_limit": "1500MB"}).read_parquet(f"{folder}/part*.parquet")
    else:
        frame = pl.scan_parquet(f"{folder}/part*.parquet")
    poll = survey_ext.survey(frame).design(weight="base", strata="stratum", cluster="psu" if clusters else None)
    poll = poll.adjust_nonresponse("responded", by="region").rake(targets())

    def write():
        weighted = poll.to_frame()
        (weighted.write_parquet if engine == "duckdb" else weighted.sink_parquet)(f"{folder}/weighted.parquet")

    stages = {
        "fit, a mean and its standard error": lambda: poll.mean("y0").se(),
        "2 means by 50 domains, with theirs": lambda: poll.mean(OUTCOMES, by="domain").se(),
        "write the weighted file": write,
    }
    for name, stage in stages.items():
        start = time.perf_counter()
        stage()
        print(f"  {name:38}{time.perf_counter() - start:7.1f} s; peak so far {peak_megabytes():6,.0f} MB", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--engine", nargs="+", choices=["polars", "duckdb"], default=["polars"])
    parser.add_argument("--folder", help=argparse.SUPPRESS)  # given to the child process, which does the work
    parser.add_argument("--clusters", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.folder:
        work(options.folder, options.engine[0], options.clusters)
        return
    with tempfile.TemporaryDirectory() as folder:
        for part, start in enumerate(range(0, options.rows, ROWS_A_FILE)):
            frame = generate(min(ROWS_A_FILE, options.rows - start), seed=part)
            columns = [*MARGINS, "stratum", "psu", "base", "domain", "responded", *OUTCOMES]
            frame.select(columns).write_parquet(Path(folder) / f"part{part}.parquet")
        for engine in options.engine:
            for clusters in (["--clusters"], []):
                print(f"{engine}, {options.rows:,} rows, {'200 clusters' if clusters else 'no clusters'}", flush=True)
                subprocess.run(
                    [sys.executable, __file__, "--folder", folder, "--engine", engine, *clusters], check=True
                )


if __name__ == "__main__":
    main()
