"""Equations of many terms, most of whose coefficients the prior holds near zero.

A coefficient is *stiff* if its prior precision is a thousand times its information. The product of
two such columns then enters the solution and the determinant only in the sixth digit. Without those
products between terms, the stiff coefficients are the levels of an arrowhead, and only the others
need a dense factorisation. The search for the smoothing uses this. Estimates and inference do not.
"""

from collections.abc import Sequence

import numpy as np

from sbgam.columns.indicators import Matrix
from sbgam.solver.matrices.arrowhead import Arrowhead, Elimination, Reordered

_STIFF = 1e3
_FEW_COLUMNS = 500  # a dense factorisation of so few costs no more


class _Stiff(Elimination):
    def _through_levels(self, levels: Matrix) -> float:
        """It is of the sixth digit too."""
        return 0.0


def eliminate_stiff(
    gram: Arrowhead, precision: np.ndarray, terms: Sequence[slice]
) -> Reordered | None:
    """The gram plus the precision, ready to solve; None if that would save little."""
    matrix, count = gram.core, len(precision)
    if count < _FEW_COLUMNS or not isinstance(matrix, np.ndarray) or len(matrix) < count:
        return None
    stiff = precision > _STIFF * matrix.diagonal()
    groups = [part.start + np.flatnonzero(stiff[part]) for part in terms if stiff[part].any()]
    sizes = np.array([len(group) for group in groups], dtype=int)
    if sizes.sum() < count / 3 or len(groups) * sizes.max() > 2 * count:
        return None
    real = np.arange(sizes.max()) < sizes[:, None]  # the rest of a block is padding
    members = np.zeros(real.shape, dtype=int)
    members[real] = np.concatenate(groups)
    core = np.setdiff1d(np.arange(count), members[real])
    blocks = matrix[members[:, :, None], members[:, None]] * (real[:, :, None] & real[:, None])
    columns = matrix[core].T
    whole = Arrowhead(columns[core], columns[members.ravel()] * real.reshape(-1, 1), blocks)
    places = np.empty(count, dtype=int)
    places[core], places[members[real]] = np.arange(len(core)), len(core) + np.flatnonzero(real)
    diagonal = np.append(precision[core], np.where(real, precision[members], 1.0))
    return Reordered(_Stiff(whole.plus_diagonal(diagonal)), places)
