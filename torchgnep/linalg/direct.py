"""The choice of a direct back end, from the structure and an estimate of cost."""

import hashlib
from collections.abc import Hashable

from torchgnep.linalg import costs
from torchgnep.linalg.dense import CondensedLU, DenseLU, is_diagonal
from torchgnep.linalg.factors import Factorizer, Factors
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern
from torchgnep.linalg.memory import Memory
from torchgnep.linalg.planning import MOST_ENTRIES, MOST_TIME, STATIC_HANDICAP, plan
from torchgnep.pytorch.deadline import check_deadline

__all__ = ["Factorizer", "Factors", "choose"]

# A model has few layers, and a plan is about as large as one sample's factors.
_KEPT_PLANS = 8

_plans = Memory(_KEPT_PLANS)


def choose(matrix: Matrix, batch: int, primal: int) -> Factorizer | None:
    """Return the fastest way to factor matrices like this one.

    Args:
        matrix: Square. If it is sparse, later matrices must have its pattern.
        batch: The most samples that will be factored at once.
        primal: The number of variables, which come before all other unknowns.

    Returns:
        None if the factors would take too much time or memory.
    """
    if isinstance(matrix, DenseMatrix):
        return _choose_dense(matrix, batch, primal)
    # Batches of about the same size share a plan.
    batch = 1 << (batch - 1).bit_length()
    key = _fingerprint(matrix.pattern), batch, primal
    factorizer: Factorizer | None
    is_known, factorizer = _plans.look_up(key)
    if not is_known:
        check_deadline()
        factorizer = plan(matrix.pattern, batch, primal)
        _plans.put(key, factorizer)
    return factorizer


def _choose_dense(matrix: DenseMatrix, batch: int, primal: int) -> Factorizer | None:
    size = matrix.shape[0]
    if batch * size**2 > MOST_ENTRIES:
        return None
    time = costs.dense(batch, size)
    if 0 < primal < size - primal:
        level = costs.level(batch, size - primal, 1, primal, True)
        is_faster = STATIC_HANDICAP * (level + costs.dense(batch, primal)) < time
        if is_faster and is_diagonal(matrix.values[:1, primal:, primal:]):
            return CondensedLU(primal)
    return DenseLU() if time <= MOST_TIME * batch else None


def _fingerprint(pattern: Pattern) -> Hashable:
    digest = hashlib.sha256()
    for index in pattern.rows, pattern.columns:
        digest.update(index.cpu().contiguous().numpy().data)
    return digest.digest(), pattern.shape, pattern.rows.dtype, pattern.rows.device
