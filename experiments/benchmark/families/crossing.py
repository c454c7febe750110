"""Unicycles that cross a circle without touching: a game that is not convex."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.families.base import Family
from experiments.benchmark.timing import Run
from experiments.benchmark.workloads import Draw

# A car's entries at one time: x, y, heading and speed, then turn rate and acceleration.
_WEIGHTS = (0.5, 0.5, 0.5, 0.5, 0.25, 0.25)
_LIMITS = (math.inf, math.inf, math.inf, math.inf, 2.0, 2.0)
_TIME_STEP, _CLEARANCE = 0.1, 0.3
# The judge starts this far from an answer, so that it slides off a saddle.
_NUDGE = 1e-4
# With so small a barrier, IPOPT stays in the basin where it starts.
_STAY_NEAR = {"mu_init": 1e-7, "bound_push": 1e-7}


@dataclass(frozen=True)
class Crossing(Family):
    """Each car minimises its weighted squared distance from a goal across the circle.

    The dynamics are equalities, and each pair keeps its clearance at each time. The
    costs add up to a potential, which IPOPT minimises.
    """

    goals: Tensor
    initial: Tensor
    horizon: int

    tolerance = 1e-4
    least_right = 30 / 32  # From a shallow minimum, the judge may find a deeper one.

    @classmethod
    def draw(
        cls, draw: Draw, horizon: int, batch: int = 32, cars: int = 3
    ) -> "Crossing":
        """Draw cars near the unit circle, which face its centre at unit speed."""
        angles = (
            draw.uniform(-0.3, 0.3, batch, cars) + math.tau * torch.arange(cars) / cars
        )
        radii = draw.uniform(0.9, 1.1, batch, cars)
        x, y, heading = radii * angles.cos(), radii * angles.sin(), angles + math.pi
        zero = torch.zeros_like(x)
        goals = torch.stack([-x, -y, heading, zero, zero, zero], -1)
        return cls(goals, torch.stack([x, y, heading, zero + 1], -1), horizon)

    def start(self) -> Tensor:
        """Return the plans in which all drive straight on, through each other."""
        state, states = self.initial, []
        for _ in range(self.horizon):
            state = _advanced(state, torch.zeros_like(state[..., :2]))
            states.append(state)
        return torch.nn.functional.pad(torch.stack(states, 2), (0, 2)).flatten(1)

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games."""
        batch, cars, _ = learned.shape
        weights, limits = learned.new_tensor(_WEIGHTS), learned.new_tensor(_LIMITS)

        def cost(car: int, x: tg.Profile) -> Tensor:
            misses = x[str(car)] - learned[:, car, None]
            return (weights * misses.square()).sum((1, 2))

        def plans(x: tg.Profile) -> Tensor:
            return torch.stack(list(x.values()), 1)

        box = tg.Box(-limits, limits)
        return tg.Game(
            {
                str(k): tg.Player((self.horizon, 6), partial(cost, k), box)
                for k in range(cars)
            },
            {
                "dynamics": tg.Equality(lambda x: self._defects(plans(x))),
                "clearance": tg.Inequality(lambda x: _overlaps(plans(x))),
            },
            batch_shape=(batch,),
        )

    def _defects(self, plans: Tensor) -> Tensor:
        states, controls = plans[..., :4], plans[..., 4:]
        before = torch.cat([self.initial[:, :, None], states[:, :, :-1]], 2)
        return states - _advanced(before, controls)

    def measures(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each sample's potential, and its largest violation."""
        plans = x.unflatten(1, (-1, self.horizon, 6))
        terms = x.new_tensor(_WEIGHTS) * (plans - self.goals[:, :, None]).square()
        excess = plans.abs() - x.new_tensor(_LIMITS)
        rows = self._defects(plans).abs(), _overlaps(plans), excess
        return terms.sum((1, 2, 3)), torch.cat([r.flatten(1) for r in rows], 1).amax(1)

    def peer(self) -> Run:
        """Return IPOPT, through CasADi. Building its derivatives is not timed."""
        return partial(self._ipopt({}), self.start())

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Ask IPOPT for a better point nearby; its own may be another minimum."""
        nearby = self._ipopt(_STAY_NEAR)(x + _NUDGE * Draw(0).normal(*x.shape))
        potential, violation = self.measures(x)
        return (potential - self.measures(nearby)[0]).abs().maximum(violation)

    def _ipopt(self, options: dict[str, float]) -> Callable[[Tensor], Tensor]:
        """Return the map from the batch's starts to IPOPT's answers."""
        import casadi

        cars, quiet = self.goals.shape[1], {"print_level": 0, "sb": "yes"}
        settings: dict[str, Any] = {"print_time": False, "ipopt": quiet | options}
        program = _program(cars, self.horizon)
        solver: Any = casadi.nlpsol("crossing", "ipopt", program, settings)
        limits = np.tile(_LIMITS, cars * self.horizon)
        floors = np.full(program["g"].numel(), -np.inf)
        floors[: 4 * cars * self.horizon] = 0
        solve = partial(solver, lbx=-limits, ubx=limits, lbg=floors, ubg=0)
        data = torch.cat([self.initial, self.goals], -1).flatten(1).numpy()

        def solve_all(starts: Tensor) -> Tensor:
            pairs = zip(starts.numpy(), data, strict=True)
            points = [solve(x0=x0, p=p)["x"].full().ravel() for x0, p in pairs]
            return torch.from_numpy(np.stack(points))

        return solve_all


def _advanced(states: Tensor, controls: Tensor) -> Tensor:
    """Return the states one Euler step later."""
    heading, speed = states[..., 2:3], states[..., 3:]
    rates = torch.cat([speed * heading.cos(), speed * heading.sin(), controls], -1)
    return states + _TIME_STEP * rates


def _overlaps(plans: Tensor) -> Tensor:
    first, second = torch.triu_indices(plans.shape[1], plans.shape[1], 1)
    offsets = plans[:, first, :, :2] - plans[:, second, :, :2]
    return _CLEARANCE**2 - offsets.square().sum(-1)


def _program(cars: int, horizon: int) -> dict[str, Any]:
    """State one sample in CasADi's symbols, with the equalities as the first rows."""
    from casadi import DM, SX, cos, horzcat, repmat, sin, sum1, sum2, veccat, vertcat

    plans = [SX.sym(f"plan{car}", 6, horizon) for car in range(cars)]
    data = [SX.sym(f"data{car}", 10) for car in range(cars)]
    potential, rows = SX(0), []
    for plan, own in zip(plans, data, strict=True):
        potential += DM(_WEIGHTS).T @ sum2((plan - repmat(own[4:], 1, horizon)) ** 2)
        before = horzcat(own[:4], plan[:4, :-1])
        heading, speed = before[2, :], before[3, :]
        rates = vertcat(speed * cos(heading), speed * sin(heading), plan[4:, :])
        rows.append(plan[:4, :] - before - _TIME_STEP * rates)
    for one, other in combinations(plans, 2):
        rows.append(_CLEARANCE**2 - sum1((one[:2, :] - other[:2, :]) ** 2))
    return {"x": veccat(*plans), "p": veccat(*data), "f": potential, "g": veccat(*rows)}
