"""How time and memory grow with the rows, and what the import and the design's carrier cost.

python benchmarks/scaling.py
"""

import subprocess
import sys
import time

import numpy as np
import polars as pl
from workloads import OUTCOMES, generate, measure, targets

import survey_ext  # noqa: F401

CLUSTERED = {"weight": "base", "strata": "stratum", "cluster": "psu"}
CHAINS = {
    "clusters": lambda df: df.survey.design(**CLUSTERED).rake(targets()),
    "no clusters": lambda df: df.survey.design(weight="base").rake(targets()),
    "clusters, trimmed": lambda df: df.survey.design(**CLUSTERED).rake(targets()).trim(3, relative_to="mean"),
    "no clusters, trimmed": lambda df: df.survey.design(weight="base").rake(targets()).trim(3, relative_to="mean"),
}
SIZES = (100_000, 1_000_000)


def one(chain, rows, library):
    """In a process of its own, so that the peak memory is this work's."""
    CHAINS[chain](generate(2000)).mean(OUTCOMES, by="domain").se()
    df = generate(rows) if library == "polars" else generate(rows).to_pandas()
    _, *weighting = measure(lambda: CHAINS[chain](df).weights)
    _, *both = measure(lambda: CHAINS[chain](df).mean(OUTCOMES, by="domain").se())
    print(*weighting, *both)


def growth():
    print("Rake six string margins, then 10 means by 50 groups with delta standard errors")
    print(f"{'':22}{'':8}{'rows':>10}{'weights alone':>22}{'weights and means':>22}")
    for chain in CHAINS:
        for library, rows in (*(("polars", rows) for rows in SIZES), ("pandas", SIZES[-1])):
            command = [sys.executable, __file__, chain, str(rows), library]
            figures = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
            print(f"{chain:22}{library:8}{rows:10,}" + "{:11.3f} s{:6.0f} MB{:11.3f} s{:6.0f} MB".format(*figures))


def import_time():
    print("\nAfter importing pandas and polars (median of 5)")
    for work in ("import survey_ext", "import survey_ext; survey_ext.Survey"):
        code = f"import time, pandas, polars; t = time.perf_counter(); {work}; print(time.perf_counter() - t)"
        times = [float(subprocess.run([sys.executable, "-c", code], capture_output=True).stdout) for _ in range(5)]
        print(f"  {work:40}{np.median(times):.3f} s")


def carrier():
    """Against the same frame with the weight column alone; the two are timed in turn."""
    print("\nWhat carrying the design adds, on 1,000,000 rows and 20 columns (median of 40 pairs)")
    data = generate(1_000_000).drop("y9")
    lookup = pl.DataFrame({"domain": np.arange(50), "name": [f"domain {i}" for i in range(50)]})
    other = lookup.to_pandas()
    operations = {
        "polars filter": (data, lambda df: df.filter(pl.col("y0") > 2)),
        "polars join": (data, lambda df: df.join(lookup, on="domain")),
        "pandas filter": (data.to_pandas(), lambda df: df[df["y0"] > 2]),
        "pandas merge": (data.to_pandas(), lambda df: df.merge(other, on="domain")),
    }
    for name, (df, operation) in operations.items():
        survey = CHAINS["clusters"](df)
        frames, times = (survey.to_frame(design=False), survey.to_frame()), np.empty((40, 2))
        for pair in times:
            for which, frame in enumerate(frames):
                start = time.perf_counter()
                operation(frame)
                pair[which] = time.perf_counter() - start
        print(f"  {name:15}{np.median(times[:, 0]) * 1000:7.1f} ms {np.median(times[:, 1] / times[:, 0]) - 1:+7.1%}")


if __name__ == "__main__":
    if sys.argv[1:]:
        one(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    else:
        growth()
        import_time()
        carrier()
