"""The marginal weights wⱼ and wⱼₗ of (9): the working weights, summed by bin and by pair of bins.

They give the cross-products of any bases on those bins, without another pass. That pays for the
paper's curves, whose inference needs several wide bases at the same weights.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from sbgam.columns.indicators import dense, weighted_products
from sbgam.passes.chunk import Chunk, Slots, slices
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.operators import Located
from sbgam.passes.products import pair_sums

_MOST_CELLS = 2**22


def are_few(slots: Slots, rows: int) -> bool:
    """Whether each row meets one bin of every term, and there are more rows than pairs of bins."""
    if any(
        term.levels or term.options.summed or term.options.level is not None for term in slots.terms
    ):
        return False
    cells = [a * b for a, b in combinations(slots.sizes, 2)]
    return sum(cells) <= _MOST_CELLS and max(cells, default=0) <= rows


def _places(slots: Slots) -> list[slice]:
    return slices([a * b for a, b in combinations(slots.sizes, 2)])


class Marginals(NamedTuple):
    """Those of two chunks can be added."""

    lines: np.ndarray  # the cross-products of the linear block
    borders: list[np.ndarray]  # by term, the sums by bin of its weighted columns
    own: list[np.ndarray]
    pairs: np.ndarray  # each pair's matrix in turn, in one array, which is far quicker to allocate

    @classmethod
    def of(cls, chunk: Chunk, weights: np.ndarray) -> "Marginals":
        linear = np.ascontiguousarray(dense(chunk.linear))
        terms = [
            (own, size)
            for own, size in zip(chunk.located, chunk.slots.sizes, strict=True)
            if isinstance(own, Located)
        ]
        places = _places(chunk.slots)
        pairs = np.empty(places[-1].stop if places else 0)
        for place, ((a, m), (b, n)) in zip(places, combinations(terms, 2), strict=True):
            pairs[place] = pair_sums(a, b, weights, (m, n)).ravel()
        return cls(
            weighted_products(chunk.linear, weights, chunk.linear),
            [own.weighted(weights, size) @ linear for own, size in terms],
            chunk.by_slot(weights, 2),
            pairs,
        )

    def gram(self, left: DesignMatrix, right: DesignMatrix) -> Gram:
        """The columns of one design against those of another."""
        ours, theirs = left.basis_matrices, right.basis_matrices
        total, lines = np.empty((left.size, right.size)), slice(len(self.lines))
        total[lines, lines] = self.lines
        for j, (border, own) in enumerate(zip(self.borders, self.own, strict=True)):
            total[left.parts[j], lines] = ours[j].T @ border
            total[lines, right.parts[j]] = border.T @ theirs[j]
            total[left.parts[j], right.parts[j]] = (ours[j].T * own) @ theirs[j]
        for (j, k), place in zip(
            combinations(range(len(ours)), 2), _places(left.slots), strict=True
        ):
            pair = self.pairs[place].reshape(len(ours[j]), -1)
            block = np.linalg.multi_dot([ours[j].T, pair, theirs[k]])
            mirror = (
                block.T if left is right else np.linalg.multi_dot([ours[k].T, pair.T, theirs[j]])
            )
            total[left.parts[j], right.parts[k]], total[left.parts[k], right.parts[j]] = (
                block,
                mirror,
            )
        return Gram(total)
