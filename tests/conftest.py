import pandas as pd
import polars as pl
import pytest

import survey_ext  # noqa: F401  (registers the accessor)


@pytest.fixture(params=["pandas", "polars"])
def frame(request):
    """Builds a frame of each library in turn, from a dict of columns or from a polars frame."""

    def build(data):
        table = data if isinstance(data, pl.DataFrame) else pl.DataFrame(data, strict=False)
        return table if request.param == "polars" else table.to_pandas()

    build.library = request.param
    build.type = pl.DataFrame if request.param == "polars" else pd.DataFrame
    return build
