"""The dense Jacobian of a game with populations, from far fewer products than rows.

If members act on all others only through their plain sum, the columns of member j are
C + B_j: C is the same for all members, and B_j is zero outside of j's own rows. Moving
the members so that their sum stays put shows every B_j at once, and moving them all
alike then shows C. So a population costs two products for each entry of one member.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import length, times
from torchgnep.problem.derivatives import GraphJacobian
from torchgnep.problem.problem import Problem

# With fewer members there is nothing to gain: these products cost more than a row.
_LEAST_MEMBERS = 5


def aggregate_matrix(problem: Problem, graph: GraphJacobian) -> Tensor | None:
    """Return the operator's Jacobian, (B, N, N), or None if it has no such form."""
    layout, size = problem.layout, problem.n + problem.m
    crowds = [
        (layout.slices[name], shape[0])
        for name, shape in layout.shapes.items()
        if name in problem.game._populations and shape[0] >= _LEAST_MEMBERS
    ]
    if 2 * sum(own.stop - own.start for own, _ in crowds) <= size:
        return None
    eye = torch.eye(size, dtype=problem.template.dtype, device=problem.template.device)
    is_single = torch.ones_like(eye[0], dtype=torch.bool)
    probes = []
    for own, count in crowds:
        is_single[own] = False
        units = eye[own].view(count, -1, size)
        probes += [units.sum(0), (units * _signs(count, eye)).sum(0)]
    probes.append(eye[is_single])
    try:
        columns = graph.products(torch.cat(probes)).permute(1, 2, 0)
    except RuntimeError:  # Products need one more derivative than rows do.
        return None
    problem.work.jacobian_products += columns.shape[-1] + 1

    *pairs, singles = columns.split([len(probe) for probe in probes], dim=-1)
    matrix = columns.new_empty(problem.batch, size, size)
    matrix[..., is_single] = singles
    for (own, count), alike, opposed in zip(
        crowds, pairs[::2], pairs[1::2], strict=True
    ):
        _fill(matrix, own, count, alike, opposed)
    return matrix if _is_right(problem, graph, matrix) else None


def _signs(count: int, like: Tensor) -> Tensor:
    """Return weights that add up to zero without rounding, (count, 1, 1)."""
    signs = like.new_ones(count, 1, 1)
    signs[::2] = -1
    signs[1] += count % 2
    return signs


def _fill(
    matrix: Tensor, own: slice, count: int, alike: Tensor, opposed: Tensor
) -> None:
    """Write a population's columns, from its two kinds of products, (B, N, width)."""
    blocks = opposed[:, own].unflatten(1, (count, -1)) / _signs(count, matrix)
    common = alike.contiguous()
    common[:, own] -= blocks.flatten(1, 2)
    columns = matrix[..., own].unflatten(2, (count, -1))
    columns.copy_(common.div_(count).unsqueeze(2))
    columns[:, own].unflatten(1, (count, -1)).diagonal(0, 1, 3).add_(
        blocks.movedim(1, -1)
    )


def _is_right(problem: Problem, graph: GraphJacobian, matrix: Tensor) -> bool:
    """Compare a random sum of the rows, each at unit length, with autograd's."""
    norms = length(matrix).squeeze(-1)
    weights = problem.noise(0, matrix.shape[-1]) / norms.masked_fill_(norms == 0, 1)
    error = (times(weights, matrix) - graph.transposed(weights)).abs_()
    rounding = 100 * torch.finfo(matrix.dtype).eps * times(weights.abs(), matrix.abs())
    return bool((error <= rounding).all())
