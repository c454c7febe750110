"""Small dense quadratic programs, as a layer of a network would solve them."""

from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.families.base import Family
from experiments.benchmark.timing import Run
from experiments.benchmark.workloads import Draw, Quadratic


@dataclass(frozen=True)
class Layer(Family):
    """Minimise ``x' M x / 2 + q' x`` subject to ``A x <= b`` and ``-1 <= x <= 1``.

    Both sides differentiate ``|x|**2`` in q and in b.
    """

    q: Tensor
    b: Tensor
    M: Tensor
    A: Tensor

    @classmethod
    def draw(cls, draw: Draw, size: int, batch: int) -> "Layer":
        """Draw programs with half as many constraints as variables."""
        games = Quadratic.draw(draw, 1, size, size // 2, batch, skew=False)
        # Rounding may have left M unsymmetric, which a program's matrix is not.
        return cls(games.q, games.b, (games.M + games.M.mT) / 2, games.A)

    def game(self, learned: Tensor) -> tg.Game:
        """Return the programs, as games of one player."""
        limits = tg.LinearInequality(self.A, self.b.detach().requires_grad_())
        sizes = [learned.shape[-1]]
        return tg.QuadraticGame(self.M, learned, sizes, tg.Box(-1, 1), {"b": limits})

    def peer(self) -> Run:
        """Return Moreau's layer, forward and backward. Its set-up is not timed."""
        import moreau.torch

        batch, _, n = self.A.shape
        identity = torch.eye(n, dtype=self.A.dtype).expand(batch, n, n)
        cone = torch.cat([self.A, identity, -identity], 1)
        # The bounds are given to it as the sparse constraints that they are.
        P, G = sp.csr_array(self.M[0].numpy()), sp.csr_array(cone[0].numpy())
        layer = moreau.torch.Solver(
            n=n,
            m=cone.shape[1],
            P_row_offsets=torch.from_numpy(P.indptr).long(),
            P_col_indices=torch.from_numpy(P.indices).long(),
            A_row_offsets=torch.from_numpy(G.indptr).long(),
            A_col_indices=torch.from_numpy(G.indices).long(),
            cones=moreau.Cones(num_nonneg_cones=cone.shape[1]),
            settings=moreau.Settings(device="cpu", batch_size=batch, enable_grad=True),
        )
        matrices = self.M[:, self.M[0] != 0], cone[:, cone[0] != 0]
        limits = torch.cat([self.b, self.b.new_ones(batch, 2 * n)], 1)

        def run() -> Tensor:
            learned = (v.detach().requires_grad_() for v in (self.q, limits))
            x: Tensor = layer.solve(*matrices, *learned).x
            x.square().sum().backward()
            return x.detach().view_as(self.q)

        return run
