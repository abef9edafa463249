import polars as pl
import pytest

from survey_ext import _limits


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    sql = pytest.importorskip("pyspark.sql")
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.adaptive.enabled": "false",  # these two cost more than they save on a few rows
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = sql.SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["streaming", "duckdb"])
def engine(request, monkeypatch):
    """Puts a polars frame into an engine that is never collected from; `.collect` takes a result out again."""
    if request.param == "streaming":
        monkeypatch.setattr(_limits, "LAZY_ROWS_COLLECTED", 0)

        def put(data):
            return data.lazy()

        put.collect = pl.LazyFrame.collect
        return put
    connection = pytest.importorskip("duckdb").connect()  # not the default one, as a user's would not be

    def put(data):
        return connection.from_arrow(data.to_arrow())

    put.collect = lambda relation: relation.pl()
    return put
