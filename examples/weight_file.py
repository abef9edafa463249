"""Rakes your own data file to your own population table, and writes the weighted file.

    python examples/weight_file.py poll.csv census.csv weighted.parquet --margins sex:race age edu --mean vote

The population is a table of cells with a column of counts, or a targets file with the columns variable,
level and value. Parquet and Feather output carry the design; CSV holds the weights alone.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

import survey_ext

CARRYING = {".parquet": pd.DataFrame.to_parquet, ".feather": pd.DataFrame.to_feather}
READERS = {".parquet": pd.read_parquet, ".feather": pd.read_feather, ".dta": pd.read_stata}


def read(path, encoding):
    suffix = path.suffix.lower()
    if suffix in READERS:
        return READERS[suffix](path)
    # Only an empty field is missing: "NA" and "None" may be labels.
    options = {"keep_default_na": False, "na_values": [""], "dtype_backend": "numpy_nullable"}
    if suffix == ".xlsx":
        return pd.read_excel(path, **options)
    with path.open(encoding=encoding) as file:
        separator = max(",;\t", key=file.readline().count)
    return pd.read_csv(path, sep=separator, encoding=encoding, low_memory=False, **options)


def population(path, data, encoding):
    """A table of cells if it has columns of the data; otherwise a targets file."""
    try:
        table = None if path.suffix.lower() == ".json" else read(path, encoding)
    except (UnicodeError, pd.errors.ParserError):
        table = None
    return table if table is not None and set(table) & set(data) else survey_ext.read_targets(path)


def run(options):
    if options.output.resolve() in (options.data.resolve(), options.population.resolve()):
        raise ValueError(f"{options.output} is an input file. Write to another name.")
    suffix = options.output.suffix.lower()
    if suffix not in (".csv", *CARRYING):
        raise ValueError(f"Cannot write {options.output}. Name a .csv, .parquet or .feather file.")
    data = read(options.data, options.encoding)
    survey = data.survey.design(weight=options.weight, strata=options.strata, cluster=options.cluster).rake(
        population(options.population, data, options.encoding),
        margins=options.margins and [tuple(margin.split(":")) for margin in options.margins],
        count=options.count,
        max_weight=options.max_weight,
    )
    if options.min_count:
        survey = survey.collapse(min_count=options.min_count)
    means = survey.mean(options.mean) if options.mean else None
    weighted = survey.to_frame(design=suffix in CARRYING)
    if suffix in CARRYING:
        CARRYING[suffix](weighted, options.output)
    else:
        weighted.to_csv(options.output, index=False)
    print(survey.summary(), *([] if means is None else [means]), sep="\n\n")
    print(f"\nWrote {len(weighted):,} rows with the column survey_weight to {options.output}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="CSV, xlsx, Stata, Parquet or Feather")
    parser.add_argument("population", type=Path, help="a table of cells, or a targets file")
    parser.add_argument("output", type=Path, help=".csv, .parquet or .feather")
    parser.add_argument("--margins", nargs="+", help="columns to rake on; a:b crosses two (default: all in the table)")
    parser.add_argument("--count", help="the table's column of counts (default: the one that the data lack)")
    parser.add_argument("--weight", help="the column of base weights")
    parser.add_argument("--strata", help="the column of strata")
    parser.add_argument("--cluster", help="the column of first-stage clusters")
    parser.add_argument("--min-count", type=int, help="merge levels with fewer respondents into their neighbours")
    parser.add_argument("--max-weight", type=float, help="the largest weight, as a multiple of the mean")
    parser.add_argument("--mean", nargs="+", help="columns whose weighted means to print")
    parser.add_argument("--encoding", default="utf-8-sig", help="of text files (default: UTF-8)")
    try:
        run(parser.parse_args())
    except UnicodeError as error:
        sys.exit(f"error: {error}. Name the file's encoding with --encoding.")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
