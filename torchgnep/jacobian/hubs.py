"""The exact Jacobian blocks of the few small players in a large game.

A learner beside thousands of attackers is such a hub. Its block is dense and often
ill-conditioned, so that GMRES would need a step for each of its variables. Yet the
block is cheap, as autograd can skip everyone else.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.linalg.matrix_free import DiagonalBlock
from torchgnep.problem.conditions import Conditions, Evaluation

# A hub has at most this share of the unknowns, and so many entries for each.
_SHARE, _ENTRIES_EACH = 0.25, 16
# More players than this are no hubs, but the game itself.
_MOST_HUBS = 8
# So many of a block's rows are taken in one backward pass.
_CHUNK = 32
# Blocks only precondition, so they serve until the point has moved by this share.
_STALE = 0.2


class Hubs:
    """The blocks of one solve, which cost as much as hundreds of products."""

    def __init__(self) -> None:
        self._last: tuple[Conditions, Tensor, list[DiagonalBlock]] | None = None

    def blocks(self, conditions: Conditions, at: Evaluation) -> list[DiagonalBlock]:
        """Return the blocks at ``at``, or those of a point nearby."""
        z = at.z.detach()
        if self._last is not None and self._last[0] is conditions:
            _, old, blocks = self._last
            spans = [slice(conditions.n), *(block.span for block in blocks)]
            move = z - old
            if not any(
                (length(move[:, span]) > _STALE * length(z[:, span])).any()
                for span in spans
            ):
                return blocks
        self._last = conditions, z, hub_blocks(conditions, at)
        return self._last[2]


def hub_blocks(conditions: Conditions, at: Evaluation) -> list[DiagonalBlock]:
    """Return each hub's gradient, differentiated in its own variable."""
    problem, size = conditions.problem, conditions.size
    hubs = {
        name: graph
        for name, graph in at.own_graphs.items()
        if 1 < (count := problem.layout.sizes[name]) <= _SHARE * size
        and count**2 <= _ENTRIES_EACH * size
        and graph[0].requires_grad
    }
    blocks = []
    for name, (gradient, own) in hubs.items() if len(hubs) <= _MOST_HUBS else ():
        try:
            values = _jacobian(gradient, own, problem.batch)
        except RuntimeError:  # It cannot be vmapped, and GMRES does without.
            continue
        problem.work.jacobian_products += 1
        blocks.append(
            DiagonalBlock(problem.layout.slices[name], conditions.gathered(values))
        )
    return blocks


def _jacobian(gradient: Tensor, own: Tensor, batch: int) -> Tensor:
    def row(unit: Tensor) -> Tensor:
        seed = unit.expand(batch, -1).reshape(gradient.shape)
        (slope,) = torch.autograd.grad(gradient, own, seed, retain_graph=True)
        return slope.reshape(batch, -1)

    units = torch.eye(own.numel() // batch, dtype=own.dtype, device=own.device)
    rows: Tensor = torch.vmap(row, out_dims=1, chunk_size=_CHUNK)(units)
    return rows.nan_to_num_(0, 0, 0)
