"""What the studies share: their command line, the run over conditions, and printed tables."""

import argparse
import multiprocessing
import warnings
from functools import partial

import polars as pl

import survey_ext


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few samples, to check that the study runs")
    parser.add_argument("--jobs", type=int, default=1, help="processes; the figures do not depend on it")
    parser.add_argument("--csv", help="write every figure, with its Monte Carlo error, to this file")
    return parser.parse_args()


def _one(study, condition):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", survey_ext.SurveyWarning)  # `run` prints the failures
        result = study(**condition)
    return result.with_columns(pl.lit(value).alias(name) for name, value in condition.items())


def run(study, conditions, args):
    """Calls `study(**condition)` for each condition, and stacks the frames that it returns."""
    parts = []

    def collect(results):
        for result in results:
            parts.append(result)
            if args.csv:
                pl.concat(parts, how="diagonal_relaxed").write_csv(args.csv)

    if args.jobs > 1:
        with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
            collect(pool.imap(partial(_one, study), conditions))
    else:
        collect(_one(study, condition) for condition in conditions)
    results = pl.concat(parts, how="diagonal_relaxed")
    failures = results.filter(pl.col("failed") > 0)
    if failures.is_empty():
        print("No sample failed.")
    else:
        names = [*conditions[0], "method"]
        show("Failed samples", failures.group_by(names, maintain_order=True).agg(pl.max("failed"), pl.first("message")))
    return results


def figure(name, digits=1, scale=100, error=True):
    """An expression for a figure as text, with its Monte Carlo error in brackets."""

    def text(column):
        return (pl.col(column) * scale).map_elements(lambda v: f"{v:.{digits}f}", return_dtype=pl.String)

    return (pl.format("{} ({})", text(name), text(f"{name}_mc")) if error else text(name)).alias(name)


def show(title, table):
    """Prints a frame as a Markdown table."""
    rows = [table.columns, *(["" if value is None else str(value) for value in row] for row in table.rows())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in rows:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")
