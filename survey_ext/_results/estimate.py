"""The result of every estimating verb."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.sparse import one_hot, scipy_sparse
from survey_ext._arrays.types import Floats, Ints
from survey_ext._errors import SurveyError, listing, warn
from survey_ext._replication import Bootstrap, Brr, Jackknife, Scheme
from survey_ext._results import intervals
from survey_ext._results.combination import Combination, diagonal
from survey_ext._results.labels import Labels
from survey_ext._results.showing import ShownEstimate
from survey_ext._results.source import Request, Source
from survey_ext._weighting.step import ratio


@dataclass(frozen=True)
class Decomposition:
    """The two variances of Lu and Gelman (2003), equation 6: within cells, and from the cells' random sizes."""

    within: Any
    between: Any

    @property
    def total(self) -> Any:
        return self.within + self.between


class Estimate(ShownEstimate):
    """One or more estimates, with standard errors that account for the design and every weighting step.

    Values are floats where there is one number, and otherwise arrays: by variable, then group, then level.

    >>> import polars as pl
    >>> mean = pl.DataFrame({"y": [1, 2, 3, 6]}).survey.mean("y")
    >>> mean.estimate, round(mean.se(), 3), mean.df
    (3.0, 1.08, 3.0)
    """

    __module__ = "survey_ext"

    def __init__(
        self, source: Source, labels: Labels, n: Ints, *, shares: bool = False, default: Request | None = None
    ) -> None:
        self._source, self._labels, self._n = source, labels, n
        self._shares, self._default = shares, default or Request()

    @property
    def estimate(self) -> Any:
        """The point estimates."""
        return _shaped(self._source.value)

    @property
    def n(self) -> Any:
        """How many rows each estimate used."""
        return _shaped(self._n)

    @property
    def df(self) -> Any:
        """Degrees of freedom: first-stage units less strata, among those that the domain touches."""
        return _shaped(self._source.df(self._default).astype(float))

    def _request(self, method: str | None, options: dict[str, Any]) -> Request:
        return Request(method, options).over(self._default)

    def se(self, method: str | None = None, **options: Any) -> Any:
        """Standard errors: from the declared replicates if there are any, else by the delta method.

        `method` names another variance method, and `options` are that method's own, as in
        `se("jackknife", groups=15)` or `se("delta", small_sample=True)`.
        """
        return _shaped(np.sqrt(self._source.variance(self._request(method, options), full=False)))

    def cov(self, method: str | None = None, **options: Any) -> Floats:
        """The covariance matrix of the estimates. The arguments are those of `se`."""
        _limits.check_limit("cov: the number of estimates", len(self._n), _limits.COVARIANCE_SIDE, "Use se().")
        return self._source.variance(self._request(method, options), full=True).copy()

    def ci(self, level: float = 0.95, *, method: str | None = None, **options: Any) -> tuple[Any, Any]:
        """(low, high), from Student's t. Proportions use the logit interval."""
        low, high = self._interval(self._request(method, options), level)
        return _shaped(low), _shaped(high)

    def _interval(self, request: Request, level: float) -> tuple[Floats, Floats]:
        level = intervals.check_level(level)
        if (own := self._source.interval(request, level)) is not None:
            return own
        value, se, df = self._source.value, np.sqrt(self._source.variance(request, False)), self._source.df(request)
        if len(lacking := np.flatnonzero((df <= 0) & ~np.isnan(se + value))):
            warn(
                f"There are no degrees of freedom for {self._names(lacking)}, so the interval is NaN. "
                "The domain needs at least two first-stage units in some stratum."
            )
        return (intervals.logit if self._shares else intervals.wald)(value, se, df, level)

    def _names(self, rows: Ints) -> str:
        return listing([f"({self._labels.name(int(row))})" for row in rows[:5]], len(rows))

    def deff(self, method: str | None = None, **options: Any) -> Any:
        """The design effect: the variance over that of a simple random sample drawn with replacement."""
        variance = self._source.variance(self._request(method, options), full=False)
        return _shaped(ratio(variance, self._source.srs_variance(full=False), np.nan))

    def decompose(self) -> Decomposition:
        """The variance within cells, and that between them (Lu and Gelman 2003, equation 6)."""
        return Decomposition(*map(_shaped, self._source.decompose(full=False)))

    def to_frame(self, method: str | None = None, *, level: float = 0.95, **options: Any) -> Any:
        """A frame with a row for each estimate: its labels, `estimate`, `se`, `ci_low`, `ci_high` and `n`."""
        return self._labels.frame(self._numbers(self._request(method, options), level))

    def _numbers(self, request: Request, level: float) -> dict[str, Any]:
        low, high = self._interval(request, level)
        se = np.sqrt(self._source.variance(request, full=False))
        return {
            "estimate": self._source.value.copy(),
            "se": se,
            "ci_low": low,
            "ci_high": high,
            "n": self._n.astype(np.int64),
        }

    def compare_se(self) -> Any:
        """A frame with a column of standard errors for every method that applies to this design."""
        columns: dict[str, Any] = {"estimate": self._source.value.copy()}
        for method in self._source.methods():
            try:
                columns[method] = np.sqrt(self._source.variance(self._request(method, {}), full=False))
            except SurveyError as error:
                if len(columns) == 1:
                    raise
                warn(f"compare_se: {method!r} is left out. {error}")
        return self._labels.frame(columns)

    def _under(self, scheme: Scheme) -> Estimate:
        return Estimate(
            self._source, self._labels, self._n, shares=self._shares, default=Request(scheme.verb, vars(scheme))
        )

    def jackknife(
        self, *, groups: int | str | None = None, factor: str = "kott", within_strata: bool = False, seed: int = 0
    ) -> Estimate:
        """The same estimate with jackknife standard errors; see `Survey.jackknife`."""
        return self._under(Jackknife(groups, factor, within_strata, seed))

    def bootstrap(self, replicates: int = 500, *, seed: int = 0) -> Estimate:
        """The same estimate with bootstrap standard errors; see `Survey.bootstrap`."""
        return self._under(Bootstrap(replicates, seed))

    def brr(self, fay: float = 0.0) -> Estimate:
        """The same estimate with standard errors from balanced half-samples; see `Survey.brr`."""
        return self._under(Brr(fay))

    def contrast(self, coefficients: Any) -> Estimate:
        """Linear combinations: one coefficient for each estimate, a matrix of such rows, or {name: row}."""
        names = list(map(str, coefficients)) if isinstance(coefficients, dict) else None
        try:
            matrix = np.atleast_2d(np.asarray([*coefficients.values()] if names else coefficients, float))
        except (TypeError, ValueError):
            matrix = np.full((1, 1), np.nan)
        if matrix.ndim != 2 or matrix.shape[1] != len(self._n) or not matrix.size or not np.isfinite(matrix).all():
            raise SurveyError(
                f"contrast: give one finite coefficient for each of the {len(self._n)} estimates, in the order of "
                "to_frame(); or a list of such rows."
            )
        mix = scipy_sparse().csr_array(matrix)
        names = names or [f"contrast {i + 1}" if len(matrix) > 1 else "contrast" for i in range(len(matrix))]
        labels = Labels("contrast", {}, {"variable": names}, self._labels.polars)
        source = Combination.of(mix @ self._source.value, [(self._source, mix, self._default)])
        return Estimate(source, labels, source.count((matrix != 0) @ self._n))

    def __sub__(self, other: Estimate) -> Estimate:
        """The difference: with the covariance within one survey, and as independent between two."""
        if not isinstance(other, Estimate):
            return NotImplemented
        longer = self if len(self._n) >= len(other._n) else other
        size = len(longer._n)
        mine: Ints = np.arange(size) % len(self._n)
        theirs: Ints = np.arange(size) % len(other._n)
        if min(len(self._n), len(other._n)) > 1:
            theirs = self._labels.align(other._labels)
        left, right = one_hot(mine, len(self._n)), one_hot(theirs, len(other._n), np.full(size, -1.0))
        value = self._source.value[mine] - other._source.value[theirs]
        source = Combination.of(value, [(self._source, left, self._default), (other._source, right, other._default)])
        pairs = zip(self._labels.variables(mine), other._labels.variables(theirs), strict=True)
        labels = longer._labels.renamed("difference", [f"{a} - {b}" for a, b in pairs])
        return Estimate(source, labels, source.count(self._n[mine] + other._n[theirs]))

    def logit(self) -> Estimate:
        """The log odds of a share, with standard errors by the delta method."""
        value = self._source.value
        if len(outside := np.flatnonzero((value < 0) | (value > 1 + 1e-12))):
            raise SurveyError(f"logit: {self._names(outside)} is not between 0 and 1. It applies to shares only.")
        if len(extreme := np.flatnonzero((value == 0) | (value >= 1))):
            warn(f"logit: {self._names(extreme)} is 0 or 1, so its log odds are NaN.")
        share = np.where((value > 0) & (value < 1), value, np.nan)
        slope = diagonal(1 / (share * (1 - share)))
        source = Combination.of(np.log(share / (1 - share)), [(self._source, slope, self._default)])
        return Estimate(source, replace(self._labels, statistic=f"logit of {self._labels.statistic}"), self._n)

    def __float__(self) -> float:
        if len(self._n) != 1:
            raise TypeError(f"This Estimate holds {len(self._n)} numbers. Use .estimate for the array.")
        return float(self._source.value[0])


def _shaped(values: Any) -> Any:
    return values[0].item() if len(values) == 1 else values.copy()
