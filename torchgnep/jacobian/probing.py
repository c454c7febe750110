"""Scalings for a Jacobian K that is known only by its products."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.linalg.krylov import Product
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import LinearMap
from torchgnep.problem.conditions import Conditions

# Two estimates of a diagonal may differ by this share, or it is no good stand-in.
_AGREEMENT = 0.3
# The most by which it may raise a step. A softer variable is held by something else.
_MAX_BALANCE = 1e3


def probed_sizes(
    K: LinearMap, conditions: Conditions, scaling: Scaling
) -> tuple[Tensor, Tensor]:
    """Estimate the rows' and the columns' norms from products with random signs."""

    def sizes(product: Product, factors: Tensor) -> Tensor:
        noises = (conditions.problem.noise(seed, conditions.size) for seed in (0, 1))
        return torch.maximum(*(product(factors * noise).abs_() for noise in noises))

    return sizes(K.product, scaling.right), sizes(K.transposed, scaling.left)


def balance(K: LinearMap, conditions: Conditions, scaling: Scaling) -> Tensor:
    """Return factors that even out a population's diagonal, if it is dominant.

    Such a Jacobian is often a diagonal plus terms through the members' totals,
    which a random vector with zero totals does not feel.
    """
    problem, factors, diagonals = conditions.problem, torch.ones_like(scaling.left), []
    spans = {name: problem.layout.slices[name] for name in problem.game._populations}
    for seed in (0, 1):
        probe = scaling.right * conditions.padded(problem.noise(seed))
        for name, own in spans.items():
            members = probe[:, own].unflatten(1, (problem.layout.shapes[name][0], -1))
            members -= members.mean(1, keepdim=True)
        diagonal = (K.product(probe) / probe).mul_(scaling.step)
        diagonals.append(diagonal.abs_().nan_to_num_(0, 0))
    for own in spans.values():
        first, second = (diagonal[:, own] for diagonal in diagonals)
        agrees = length(first - second) <= _AGREEMENT * length(first)
        diagonal = torch.maximum(first, second).mul_(agrees)
        relative = diagonal.amax(-1, keepdim=True) / diagonal
        factors[:, own] = relative.nan_to_num_(1, 1).clamp_(max=_MAX_BALANCE)
    return factors
