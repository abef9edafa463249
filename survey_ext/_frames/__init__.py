"""pandas and polars in and out: columns to codes and numbers, labels, conditions."""
