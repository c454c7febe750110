"""Vehicles that plan their paths and keep their distance."""

import torch
from torch import Tensor

from torchgnep.games._data import GameData, nonnegative, positive, real
from torchgnep.games._pickling import picklable
from torchgnep.model.constraints import Inequality
from torchgnep.model.data import Data
from torchgnep.model.domains import Ball
from torchgnep.model.game import Game
from torchgnep.model.players import Population
from torchgnep.model.profile import Profile


@picklable
def vehicles(
    positions: Data,
    velocities: Data,
    goals: Data,
    *,
    separation: Data,
    horizon: int,
    time_step: Data,
    urgency: Data = 1.0,
    damping: Data = 1.0,
    effort: Data = 1.0,
    max_acceleration: Data | None = None,
) -> Game:
    """Each vehicle steers towards its goal, and no two may come too close.

    The population ``"accelerations"`` is ``(vehicles, horizon, dimensions)``;
    ``vehicle_motion`` turns it into positions p and velocities v. A vehicle minimises

        sum_t urgency * |p[t] - goal|**2 + damping * |v[t]|**2 + effort * |a[t]|**2.

    All share the constraint ``"separation"``, ``(pairs, horizon)``, with the pairs in
    the order of ``torch.triu_indices``. It holds at the end of each step.

    The game is not convex. ``SOLVED`` means that no vehicle gains by a small change of
    its plan. One may still do better by passing on another side.

    Args:
        positions: ``(*batch, vehicles, dimensions)``, now.
        velocities: ``(*batch, vehicles, dimensions)``, now.
        goals: ``(*batch, vehicles, dimensions)``.
        separation: ``(*batch,)``, the least distance between two vehicles.
        horizon: The number of steps to plan.
        time_step: ``(*batch,)``, the duration of a step.
        urgency: ``(*batch, vehicles)``, the weight on the distance to the goal.
        damping: ``(*batch, vehicles)``, the weight on speed. It prevents overshoot.
        effort: ``(*batch, vehicles)``, the weight on acceleration. Of two vehicles,
            the one whose three weights are larger gives way less.
        max_acceleration: ``(*batch, vehicles)``, a bound on the norm of each
            acceleration.
    """
    if not isinstance(horizon, int) or horizon < 1:
        raise ValueError(f"horizon is {horizon!r}. Pass a number of steps, at least 1.")
    data = GameData(
        positions=real(positions, "vehicles", "dimensions"),
        velocities=real(velocities, "vehicles", "dimensions"),
        goals=real(goals, "vehicles", "dimensions"),
        separation=positive(separation),
        time_step=positive(time_step),
        urgency=nonnegative(urgency, "vehicles"),
        damping=nonnegative(damping, "vehicles"),
        effort=nonnegative(effort, "vehicles"),
        max_acceleration=nonnegative(max_acceleration, "vehicles"),
    )
    count = data.sizes["vehicles"]
    one, other = torch.triu_indices(count, count, 1, device=data.device)
    least = data["separation"][..., None, None]

    def cost(x: Profile) -> Tensor:
        path, velocity = _integrate(data, x["accelerations"])
        return (
            data["urgency"] * _energy(path - data["goals"].unsqueeze(-2))
            + data["damping"] * _energy(velocity)
            + data["effort"] * _energy(x["accelerations"])
        )

    def intrusion(x: Profile) -> Tensor:
        path, _ = _integrate(data, x["accelerations"])
        gap = path.index_select(-3, one) - path.index_select(-3, other)
        # Squared to be smooth, and scaled to equal least - |gap| to first order.
        return (least.square() - gap.square().sum(-1)) / (2 * least)

    domain = None
    if "max_acceleration" in data:
        domain = Ball(data["max_acceleration"][..., None])
    plan = (horizon, data.sizes["dimensions"])
    return Game(
        {"accelerations": Population(count, plan, cost, domain)},
        {"separation": Inequality(intrusion)} if count > 1 else {},
        batch_shape=data.batch_shape,
    )


def vehicle_motion(
    positions: Data, velocities: Data, accelerations: Data, *, time_step: Data
) -> tuple[Tensor, Tensor]:
    """Return the positions and the velocities at the end of each step.

    An acceleration a is held for a step of length h: ``p += h * v + h**2 / 2 * a``,
    and ``v += h * a``. Both results are ``(*batch, vehicles, steps, dimensions)``.

    Args:
        positions: ``(*batch, vehicles, dimensions)``, at the start.
        velocities: ``(*batch, vehicles, dimensions)``, at the start.
        accelerations: ``(*batch, vehicles, steps, dimensions)``.
        time_step: ``(*batch,)``.
    """
    data = GameData(
        positions=real(positions, "vehicles", "dimensions"),
        velocities=real(velocities, "vehicles", "dimensions"),
        accelerations=real(accelerations, "vehicles", "steps", "dimensions"),
        time_step=positive(time_step),
    )
    path, velocity = _integrate(data, data["accelerations"])
    return path, velocity.expand_as(path)


def _energy(signal: Tensor) -> Tensor:
    return signal.square().sum((-2, -1))


def _integrate(data: GameData, accelerations: Tensor) -> tuple[Tensor, Tensor]:
    step = data["time_step"][..., None, None, None]
    change = step * accelerations
    velocity = data["velocities"].unsqueeze(-2) + change.cumsum(-2)
    travel = (step * (velocity - change / 2)).cumsum(-2)
    return data["positions"].unsqueeze(-2) + travel, velocity
