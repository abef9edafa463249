"""Frames that are a query rather than rows: polars LazyFrames, DuckDB relations and Spark DataFrames."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Self

from survey_ext._errors import SurveyError
from survey_ext._frames.column import Column
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns, Table


def is_remote(frame: Any) -> bool:
    return type(frame).__module__.partition(".")[0].lstrip("_") in ("duckdb", "pyspark") and hasattr(frame, "columns")


def wrapped(plan: Any) -> Any:
    import narwhals as nw

    return nw.from_native(plan)


class PlannedTable(Table):
    """A frame whose rows stay in its engine. Only grouped sums come out; see `_pushdown`."""

    in_memory = False

    def __init__(self, plan: Any, parent: Self | None = None, added: Mapping[str, Any] | None = None) -> None:
        self.is_polars = True  # of the small tables and results that come out
        self.plan, self.parent, self.added = plan, parent, added or {}
        self._count: int | None = None
        self._dtypes = self._read_schema()
        Columns.__init__(self, self.dtypes, self._fetch, 0)

    def __len__(self) -> int:
        if self.parent is not None:
            return len(self.parent)
        if self._count is None:
            self._count = self._count_rows()
        return self._count

    def _count_rows(self) -> int:
        import narwhals as nw

        return int(wrapped(self.plan).select(nw.len()).collect(backend="polars").item())

    @property
    def pushes_down(self) -> bool:
        return True

    @property
    def dtypes(self) -> dict[Name, Any]:
        return self._dtypes

    def _read_schema(self) -> dict[Name, Any]:
        return dict(wrapped(self.plan).collect_schema())

    def is_numeric(self, name: Name) -> bool:
        return bool(self.dtypes[name].is_numeric()) or str(self.dtypes[name]) in ("Boolean", "Null")

    def refusal(self, what: str = "This call needs the rows in memory") -> SurveyError:
        engine = type(self.plan).__module__.partition(".")[0].lstrip("_")
        kind, collect = {
            "duckdb": ("a DuckDB relation", "frame.select(...).pl()"),
            "pyspark": ("a Spark DataFrame", "frame.select(...).toPandas()"),
        }.get(engine) or (f"a LazyFrame of {len(self):,} rows", "frame.select(...).collect()")
        return SurveyError(
            f"{what}, and cannot be pushed down to the engine of {kind}, which is never collected unasked. There, "
            "categorical steps, to_frame(), and mean, total, proportion and ratio with the delta method work. For "
            f"anything else, collect the columns that it needs, with {collect}, and use .survey on that."
        )

    @property
    def frame(self) -> Any:
        raise self.refusal()

    def prefetch(self, names: Iterable[Name]) -> None:
        raise self.refusal()

    def _fetch(self, name: Name) -> Column:
        raise self.refusal()

    def evaluate(self, expression: Any) -> Column:
        raise self.refusal()

    def extend(self, plan: Any, columns: Mapping[str, Any]) -> Any:
        """A native frame with columns given as narwhals expressions, or as the engine's own."""
        for name, expression in columns.items():
            library = type(expression).__module__.partition(".")[0].lstrip("_")
            if library == "pyspark":
                plan = plan.withColumn(name, expression)
            elif library == "duckdb":
                import duckdb

                plan = plan.select(
                    duckdb.StarExpression(exclude=[name] * (name in plan.columns)), expression.alias(name)
                )
            elif library == "narwhals":
                plan = wrapped(plan).with_columns(expression.alias(name)).to_native()
            else:
                raise SurveyError(
                    f"On this frame, a new column or a condition is an expression of its engine or of narwhals, not "
                    f"{type(expression).__name__}."
                )
        return plan

    def assign(self, columns: Mapping[str, Any]) -> Self:
        return type(self)(self.extend(self.plan, columns), self, columns)

    def drop(self, names: Iterable[Name]) -> Self:
        gone = [str(name) for name in names if name in self]
        return type(self)(self._without(gone), self) if gone else self

    def _without(self, names: list[str]) -> Any:
        return wrapped(self.plan).drop(names).to_native()
