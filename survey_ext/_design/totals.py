"""Many weighted totals at once, without a rows × totals matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import from_rows, scipy_sparse, side_by_side
from survey_ext._arrays.threads import in_threads
from survey_ext._arrays.types import Floats, Sparse

_THREADED = 200_000


@dataclass(frozen=True, eq=False)
class Term:
    """One total for each variable and group, by variable and then group.

    A variable is finite on every row, and zero on the rows that do not count.
    """

    variables: Sequence[Floats]
    groups: Grouping | None = None

    @property
    def group_count(self) -> int:
        return 1 if self.groups is None else self.groups.size

    @property
    def size(self) -> int:
        return len(self.variables) * self.group_count

    def _each(self, work: Any) -> list[Floats]:
        return list(in_threads(work, self.variables, len(self.variables[0]) >= _THREADED))

    def totals(self, weights: Floats) -> Floats:
        groups = self.groups
        if groups is None:
            return np.array([np.einsum("i,i->", weights, x) for x in self.variables])
        return np.concatenate(self._each(lambda x: groups.sum(weights * x)))

    def sums(self, by: Grouping, weights: Floats) -> Floats:
        """The totals within each group of `by`: (by.size × size)."""
        if self.groups is not None:
            codes = by.codes.astype(np.intp) * self.groups.size
            codes += self.groups.codes
            by = Grouping(codes, by.size * self.groups.size)
        return np.hstack(self._each(lambda x: by.sum(weights * x).reshape(-1, self.group_count)))

    def cross(self, matrix: Sparse, atoms: Grouping, weights: Floats) -> Floats:
        """`matrix.T @ self.sums(atoms, weights)`, without those sums where they would be many."""
        groups, width = self.groups, matrix.shape[1]
        if groups is None or atoms.size * groups.size * len(self.variables) <= 4 * len(weights):
            return matrix.T @ self.sums(atoms, weights)
        rows = matrix[atoms.codes]
        columns = rows.indices.astype(np.int32 if width * groups.size < 2**31 else np.int64) * groups.size
        columns += np.repeat(groups.codes.astype(columns.dtype), np.diff(rows.indptr))
        spread = scipy_sparse().csc_array((rows.data, columns, rows.indptr), shape=(width * groups.size, len(weights)))
        return np.hstack(self._each(lambda x: (spread @ (weights * x)).reshape(width, -1)))

    def sparse(self, weights: Floats) -> Sparse:
        """Each row's part in each total: (rows × size)."""
        values = np.stack(self.variables, axis=1)
        values *= weights[:, None]
        offsets = np.arange(len(self.variables), dtype=np.int32) * self.group_count
        groups = np.zeros(len(weights), np.int32) if self.groups is None else self.groups.codes.astype(np.int32)
        return from_rows(groups[:, None] + offsets, values, self.size)


@dataclass(frozen=True, eq=False)
class Gradient:
    """∂θ_k/∂w_i for each row i and estimate k: the terms' variables, combined by `mix` if there is one."""

    terms: Sequence[Term]
    mix: Sparse | None = None  # estimates × the terms' totals

    @property
    def width(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def size(self) -> int:
        return self.width if self.mix is None else self.mix.shape[0]

    def _mixed(self, parts: list[Floats]) -> Floats:
        joined = parts[0] if len(parts) == 1 else np.hstack(parts)
        return joined if self.mix is None else (self.mix @ joined.T).T

    def sums(self, by: Grouping, weights: Floats) -> Floats:
        return self._mixed([term.sums(by, weights) for term in self.terms])

    def cross(self, matrix: Sparse, atoms: Grouping, weights: Floats) -> Floats:
        return self._mixed([term.cross(matrix, atoms, weights) for term in self.terms])

    def sparse(self, weights: Floats) -> Sparse:
        joined = side_by_side([term.sparse(weights) for term in self.terms])
        return joined if self.mix is None else joined @ self.mix.T

    def squares(self, weights: Floats) -> Floats:
        """Σ_i weights_i × gradient_ik², for each estimate."""
        if self.mix is not None:
            return self.sparse(np.ones(len(weights))).power(2).T @ weights
        parts = [Term([x], term.groups).totals(weights * x) for term in self.terms for x in term.variables]
        return np.concatenate(parts)

    @staticmethod
    def stack(gradients: Sequence[Gradient]) -> Gradient:
        terms = [term for gradient in gradients for term in gradient.terms]
        if all(gradient.mix is None for gradient in gradients):
            return Gradient(terms)
        sparse = scipy_sparse()
        blocks = [sparse.eye_array(g.size) if g.mix is None else g.mix for g in gradients]
        return Gradient(terms, sparse.block_diag(blocks, format="csr"))
