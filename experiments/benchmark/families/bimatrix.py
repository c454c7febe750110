"""Random general-sum games of two players, which are not monotone."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.families.base import Family
from experiments.benchmark.timing import Run
from experiments.benchmark.workloads import Draw

FACTORISATIONS = 100


@dataclass(frozen=True)
class Bimatrix(Family):
    """Games with normal payoffs. A right answer leaves neither player any regret."""

    payoffs: Tensor
    column_payoffs: Tensor

    tolerance = 1e-6

    @classmethod
    def draw(cls, draw: Draw, batch: int = 64, actions: int = 50) -> "Bimatrix":
        """Draw ``batch`` square games."""
        return cls(*draw.normal(2, batch, actions, actions))

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games."""
        return tg.games.matrix_game(learned, self.column_payoffs)

    def peer(self) -> Run:
        """Return a unit of time: LU factorisations of the size of Newton's systems."""
        batch, actions, _ = self.payoffs.shape
        matrices = Draw(0).normal(batch, 2 * actions, 2 * actions)

        def run() -> Tensor:
            for _ in range(FACTORISATIONS):
                torch.linalg.lu_factor(matrices)
            return matrices

        return run

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Return the larger regret, or the distance from a mix."""
        mixes, values = self._mixes_and_values(x)
        regrets = values.amax(-1) - (mixes * values).sum(-1)
        faults = [regrets, mixes.sum(-1) - 1, mixes.amin(-1).clamp(max=0)]
        return torch.cat(faults, 1).abs().amax(1)

    def _mixes_and_values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return both mixes and each action's expected payoff, (batch, 2, actions)."""
        mixes = x.unflatten(1, (2, -1))
        matrices = torch.stack([self.payoffs, self.column_payoffs.mT], 1)
        return mixes, (matrices @ mixes.flip(1)[..., None])[..., 0]


@dataclass(frozen=True)
class LogitBimatrix(Bimatrix):
    """The same games at a low temperature, where a mix is its payoffs' softmax."""

    tolerance = 1e-5
    _TEMPERATURE = 0.01

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games."""
        return tg.games.matrix_game(
            learned, self.column_payoffs, temperature=self._TEMPERATURE
        )

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Return the distance from the logit responses."""
        mixes, values = self._mixes_and_values(x)
        return (mixes - (values / self._TEMPERATURE).softmax(-1)).abs().amax((1, 2))
