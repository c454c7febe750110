"""Gives all groups of games one interface: state them, and judge the answers."""

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.extreme.curves import Array
from experiments.stress.extreme.face import Face
from experiments.stress.extreme.families import draw_model
from experiments.stress.extreme.recipes import ExtremeRecipe
from experiments.stress.extreme.regret import flaws
from experiments.stress.extreme.statement import Statement
from experiments.stress.pitfalls.affine import Concave, Offsets
from experiments.stress.pitfalls.base import Pitfall
from experiments.stress.pitfalls.closed import Kinks, Missing, Poles, Statistics
from experiments.stress.pitfalls.recipes import PitfallRecipe
from experiments.stress.pitfalls.unbounded import Adrift, Steep
from experiments.stress.planted.games import BATCH, PlantedGames
from experiments.stress.planted.judge import finite_difference, kkt_error
from experiments.stress.planted.recipes import Recipe
from experiments.stress.planted.sets import Draw
from experiments.stress.results import LIMITS, Finding

_PITFALLS: dict[str, type[Pitfall]] = {
    "statistics": Statistics,
    "kinks": Kinks,
    "offsets": Offsets,
    "poles": Poles,
    "concave": Concave,
    "missing": Missing,
    "steep": Steep,
    "adrift": Adrift,
}


class PlantedTrial:
    """A batch of the planted family.

    Attributes:
        t: (B, 1), zero: the parameter with which the data moves.
        game: The games.
        start: (B, n), or None.
        weights: (B, n). The loss to differentiate in t is ``(weights * x).sum(-1)``.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._games = PlantedGames(recipe)
        self.t = self._games.zero().requires_grad_()
        self.game, self.start = self._games.game(self.t), None
        self._direction = Draw(recipe.seed + 1).direction(*self._games.x.shape)
        self.weights = self._direction / recipe.length

    def judge(self, solution: tg.Solution) -> list[Finding]:
        """Return a finding for each game."""
        games, limits = self._games, LIMITS[self._games.recipe.dtype]
        slope, condition = finite_difference(games)
        gradients = (self._direction * slope).sum(-1).tolist()
        return [
            Finding(
                feasible=bool(games.feasible[i]),
                flaw="" if error <= limits.point else f"KKT error {error:.0e}",
                gradient=gradients[i] if condition[i] <= limits.condition else None,
                gradient_scale=max(float(slope[i].norm()), 1),
            )
            for i, error in enumerate(kkt_error(games, solution).tolist())
        ]


class ExtremeTrial:
    """A batch of one of the extreme families, with ``PlantedTrial``'s attributes."""

    def __init__(self, recipe: ExtremeRecipe) -> None:
        self.model = model = draw_model(recipe, BATCH)
        dtype = getattr(torch, recipe.dtype)
        self.t = torch.zeros(BATCH, 1, dtype=dtype, requires_grad=True)
        self.game = Statement(model, self.t).game()
        self.start = None if model.start is None else self.t.new_tensor(model.start)
        # Each entry counts in its own length, so that a small one's error shows.
        direction = Draw(recipe.seed + 1).direction(*model.x.shape)
        self.weights = direction / torch.from_numpy(model.data["length"])

    def judge(self, solution: tg.Solution) -> list[Finding]:
        """Return a finding for each game."""
        prices = solution.multipliers.get("rows", solution.x[:, :0])
        return self.judge_point(_array(solution.x), _array(prices))

    @np.errstate(all="ignore")
    def judge_point(self, x: Array, prices: Array) -> list[Finding]:
        """Return the findings about a point and the shared rows' multipliers."""
        model, limits = self.model, LIMITS[self.model.recipe.dtype]
        found = flaws(model, x, prices, limits.point)
        is_flawed = np.array(found, bool)[:, None]
        face = Face(model, np.where(is_flawed, model.x, x), limits.point)
        slope, condition, drift = face.derivative()
        gradients = (self.weights.numpy() * slope).sum(-1)
        scales = np.maximum(np.linalg.norm(slope / model.data["length"], axis=-1), 1)
        is_known = (condition <= limits.condition) & (drift <= limits.gradient / 3)
        findings = []
        for i, flaw in enumerate(found):
            may_be_saddle = bool(flaw) and not model.recipe.convex
            if model.recipe.family == "nonconvex" and not flaw:
                curvature, is_firm = face.curvature(i)
                may_be_saddle = not (is_firm and curvature > limits.curvature)
                if curvature < -limits.curvature:
                    flaw = f"a player gains along a curvature of {curvature:.0e}"
            gradient = float(gradients[i]) if is_known[i] and not flaw else None
            findings.append(Finding(True, flaw, may_be_saddle, gradient, scales[i]))
        return findings


class PitfallTrial:
    """A batch of one of the pitfalls, with ``PlantedTrial``'s attributes."""

    def __init__(self, recipe: PitfallRecipe) -> None:
        self.model = model = _PITFALLS[recipe.family](recipe)
        dtype = getattr(torch, recipe.dtype)
        self.t = torch.zeros(recipe.batch, 1, dtype=dtype, requires_grad=True)
        self.game = model.game(self.t)
        self.start = None if model.start is None else self.t.new_tensor(model.start)
        self.weights = Draw(recipe.seed + 1).direction(*model.answer().shape)

    def judge(self, solution: tg.Solution) -> list[Finding]:
        """Return a finding for each game."""
        return self.judge_point(_array(solution.x))

    @np.errstate(all="ignore")
    def judge_point(self, x: Array) -> list[Finding]:
        """Return the findings about a point."""
        model, slope = self.model, self.model.slope(x)
        is_defined = np.isfinite(model.answer()).all(-1)
        gradients = (self.weights.numpy() * slope).sum(-1)
        findings = []
        for i, error in enumerate(model.errors(x)):
            flaw = "" if error <= model.limits.point else f"off by {error:.0e}"
            is_known = not flaw and np.isfinite(gradients[i])
            finding = Finding(
                feasible=bool(model.feasible[i]),
                flaw=flaw if is_defined[i] else model.lack,
                may_be_saddle=bool(flaw) and not model.recipe.convex,
                gradient=float(gradients[i]) if is_known else None,
                gradient_scale=max(1, float(np.linalg.norm(slope[i]))),
                defined=bool(is_defined[i]),
            )
            findings.append(finding)
        return findings


def _array(values: Tensor) -> Array:
    return values.detach().double().numpy()
