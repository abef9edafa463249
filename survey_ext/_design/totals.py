"""Many weighted totals at once, without a rows × totals matrix."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import by_entry, from_rows, one_hot, scale_rows, scipy_sparse, side_by_side
from survey_ext._arrays.threads import in_threads
from survey_ext._arrays.types import Floats, Sparse

_THREADED = 100_000
_RUN = 1 << 15  # rows, whose work arrays stay in cache and are used again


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

    def totals(self, weights: Floats) -> Floats:
        groups = self.groups
        if groups is None:
            return np.array([np.einsum("i,i->", weights, x) for x in self.variables])
        sums = in_threads(lambda x: groups.sum(weights * x), self.variables, len(weights) >= _THREADED)
        return np.concatenate(list(sums))

    def _matrix(self, rows: slice) -> Floats:
        """(rows × variables), filled in stretches that stay in cache."""
        variables = [x[rows] for x in self.variables]
        if len(variables) == 1:
            return variables[0][:, None]
        matrix = np.empty((len(variables[0]), len(variables)))
        for start in range(0, len(matrix), 8192):
            for v, x in enumerate(variables):
                matrix[start : start + 8192, v] = x[start : start + 8192]
        return matrix

    def _products(self, width: int, part: Callable[[slice], Sparse]) -> Floats:
        """R' × (each row's part in each total), for a (rows × width) matrix R that `part` makes run by run."""
        rows, groups = len(self.variables[0]), self.groups
        length = max(_RUN, width * self.size // 2)
        index = np.int32 if width * self.group_count < 2**31 else np.int64

        def product(start: int) -> Floats:
            run = slice(start, start + length)
            own = part(run)
            columns = own.indices.astype(index)
            if groups is not None:
                columns += by_entry(groups.codes[run].astype(index) * width, own)
            shape = (width * self.group_count, own.shape[0])
            return scipy_sparse().csc_array((own.data, columns, own.indptr), shape=shape) @ self._matrix(run)

        total = reduce(operator.iadd, in_threads(product, range(0, rows, length)))
        return total.reshape(self.group_count, width, -1).transpose(1, 2, 0).reshape(width, self.size)

    def sums(self, by: Grouping, weights: Floats) -> Floats:
        """The totals within each group of `by`: (by.size × size)."""
        if len(self.variables) > 2:
            return self._products(by.size, lambda run: one_hot(by.codes[run], by.size, weights[run]))
        if self.groups is not None:
            codes = by.codes.astype(np.intp) * self.groups.size
            codes += self.groups.codes
            by = Grouping(codes, by.size * self.groups.size)
        return np.hstack([by.sum(weights * x).reshape(-1, self.group_count) for x in self.variables])

    def cross(self, matrix: Sparse, atoms: Grouping, weights: Floats) -> Floats:
        """`matrix.T @ self.sums(atoms, weights)`, without those sums where they would be many."""
        if self.groups is None or atoms.size * self.size <= 2 * len(weights):
            return matrix.T @ self.sums(atoms, weights)
        return self._products(matrix.shape[1], lambda run: scale_rows(matrix[atoms.codes[run]], weights[run]))

    def sparse(self, weights: Floats) -> Sparse:
        """Each row's part in each total: (rows × size)."""
        values = self._matrix(slice(None)) * weights[:, None]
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
