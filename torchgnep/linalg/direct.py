"""The choice of a direct back end, from the structure and an estimate of cost."""

import hashlib
from collections.abc import Hashable

from torchgnep.linalg import costs
from torchgnep.linalg.dense import DenseLU
from torchgnep.linalg.factors import Factorizer, Factors
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern
from torchgnep.linalg.memory import Memory
from torchgnep.linalg.planning import MOST_ENTRIES, MOST_TIME, plan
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
        size = matrix.shape[0]
        is_fast = costs.dense(batch, size) <= MOST_TIME * batch
        return DenseLU() if is_fast and batch * size**2 <= MOST_ENTRIES else None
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


def _fingerprint(pattern: Pattern) -> Hashable:
    digest = hashlib.sha256()
    for index in pattern.rows, pattern.columns:
        digest.update(index.cpu().contiguous().numpy().data)
    return digest.digest(), pattern.shape, pattern.rows.dtype, pattern.rows.device
