"""Linear combinations of sources: contrasts, differences, and transforms by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.sparse import one_hot, scipy_sparse, side_by_side
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._results.source import Request, Source
from survey_ext._weighting.step import ratio


@dataclass(frozen=True, eq=False)
class Part:
    source: Source
    mix: Sparse  # estimates × the source's estimates
    default: Request  # the method that this part was set to use

    def request(self, asked: Request) -> Request:
        return asked.over(self.default)


class Combination(Source):
    """Σ mix × source over parts that are independent of each other."""

    def __init__(self, value: Floats, parts: Sequence[Part]) -> None:
        self.value, self.parts = value, parts

    @staticmethod
    def of(value: Floats, terms: Sequence[tuple[Source, Sparse, Request]]) -> Combination:
        """Joins those of the terms that come from one sample."""
        parts: list[Part] = []
        for source, mix, default in terms:
            nested = (
                [Part(p.source, mix @ p.mix, p.request(default)) for p in source.parts]
                if isinstance(source, Combination)
                else None
            )
            for new in nested or [Part(source, mix, default)]:
                for i, old in enumerate(parts):
                    if old.source is new.source:
                        parts[i] = Part(old.source, old.mix + new.mix, old.default.agreed(new.default))
                    elif (joined := old.source.join(new.source)) is not None:
                        parts[i] = Part(joined, side_by_side([old.mix, new.mix]), old.default.agreed(new.default))
                    else:
                        continue
                    break
                else:
                    parts.append(new)
        return Combination(value, parts)

    def variance(self, request: Request, full: bool) -> Floats:
        return sum(self._variances(request, full), np.zeros(1))

    def _variances(self, request: Request, full: bool) -> list[Floats]:
        return [_mixed(lambda f, p=p: p.source.variance(p.request(request), f), p.mix, full) for p in self.parts]  # type: ignore[misc]

    def df(self, request: Request, mix: Sparse | None = None) -> Floats:
        """Across independent samples, by Welch and Satterthwaite."""
        if mix is not None:
            return Combination.of(mix @ self.value, [(self, mix, Request())]).df(request)
        dfs = [p.source.df(p.request(request), p.mix) for p in self.parts]
        if len(dfs) == 1:
            return dfs[0]
        variances = np.array(self._variances(request, full=False))
        spread = np.where(variances == 0, 0, ratio(variances**2, np.array(dfs), np.inf)).sum(axis=0)
        return np.where(spread == 0, np.sum(dfs, axis=0), np.nan_to_num(ratio(variances.sum(axis=0) ** 2, spread)))

    def count(self, otherwise: Ints) -> Ints:
        """The rows behind each estimate, each counted once where the sources can tell."""
        counts = [part.source.rows_used(part.mix) for part in self.parts]
        return otherwise if any(own is None for own in counts) else np.sum(np.array(counts), axis=0)

    def join(self, other: Source) -> Source | None:
        raise AssertionError("combinations are flattened, never joined")

    def methods(self) -> list[str]:
        return [m for m in self.parts[0].source.methods() if all(m in p.source.methods() for p in self.parts)]

    def describe(self, request: Request) -> str:
        names = dict.fromkeys(p.source.describe(p.request(request)) for p in self.parts)
        return " and ".join(names) + ("; independent samples" if len(self.parts) > 1 else "")

    def srs_variance(self, full: bool) -> Floats:
        return sum((_mixed(p.source.srs_variance, p.mix, full) for p in self.parts), np.zeros(1))

    def decompose(self, full: bool) -> tuple[Floats, Floats]:
        def piece(which: int) -> Floats:
            parts = (_mixed(lambda f, p=p: p.source.decompose(f)[which], p.mix, full) for p in self.parts)  # type: ignore[misc]
            return sum(parts, np.zeros(1))

        return piece(0), piece(1)


class Rebased(Combination):
    """The estimates of a source in another basis, where all of them use the same rows.

    Variances are computed in the source's own basis, so that a later contrast loses no precision.
    """

    def __init__(self, value: Floats, source: Source, matrix: Floats) -> None:
        super().__init__(value, [Part(source, scipy_sparse().csr_array(matrix), Request())])

    def df(self, request: Request, mix: Sparse | None = None) -> Floats:
        df = self.parts[0].source.df(request)
        return df if mix is None else np.full(mix.shape[0], df[0])


def diagonal(values: Floats) -> Sparse:
    return one_hot(np.arange(len(values)), len(values), values)


def _mixed(variance: Callable[[bool], Floats], mix: Sparse, full: bool) -> Floats:
    """mix V mix'. An undefined estimate spoils only the combinations that use it."""
    mix = scipy_sparse().csr_array(mix, copy=True)
    mix.eliminate_zeros()
    if not full and np.diff(mix.indptr).max() <= 1:
        return mix.power(2) @ variance(False)
    half = mix @ variance(True)
    result = mix @ half.T
    np.fill_diagonal(result, np.maximum(result.diagonal(), 0))
    return result if full else result.diagonal()
