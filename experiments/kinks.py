"""Games whose costs are ReLU networks, beside their twins with softplus.

Each player pays a network of everyone's variables, and a quadratic in its own. Where
the network is convex in its input, so is the player's problem. Every answer is checked
without the solver: no player may gain by any of many short moves, some of which run
along the kinks on which the answer lies.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

import torchgnep as tg
from experiments.common import at_least

_BOUND = 3.0
# The check tries so many directions, of this length. Rounding may gain so many eps.
_MOVES, _LENGTH, _ROUNDING = 256, 1e-4, 8
# A unit this near to 0 lies on its kink.
_ON = 1e-5

Activation = Callable[[Tensor], Tensor]


@dataclass
class Cost:
    """One player's cost, with two hidden layers. Each sample has its own data."""

    own: slice
    first: Tensor
    bias: Tensor
    second: Tensor
    skip: Tensor
    last: Tensor
    target: Tensor

    def units(self, x: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
        """Return the inputs of both layers' units."""
        inner = x @ self.first + self.bias
        return inner, activation(inner) @ self.second + x @ self.skip

    def __call__(self, x: Tensor, activation: Activation) -> Tensor:
        """Return the cost at x, (..., B, n)."""
        network = activation(self.units(x, activation)[1]) @ self.last
        return network + (x[..., self.own] - self.target).square().sum(-1) / 2


def random_costs(
    is_convex: bool, batch: int, players: int, size: int, width: int, seed: int
) -> list[Cost]:
    """Return the players' costs in float64, with weights of the usual scale."""
    generator, n = torch.Generator().manual_seed(seed), players * size

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def cost(player: int) -> Cost:
        second = normal(width, width) * (2 / width) ** 0.5
        last = normal(width) * 2 / width**0.5
        first, skip = normal(2, n, width) / n**0.5
        if is_convex:
            second, last = second.abs() / width**0.5, last.abs()
        own = slice(player * size, (player + 1) * size)
        bias, target = normal(batch, width), normal(batch, size)
        return Cost(own, first, bias, second, skip * is_convex, last, target)

    return [cost(player) for player in range(players)]


def network_game(
    costs: list[Cost], activation: Activation, dtype: torch.dtype
) -> tg.Game:
    """Return the game of those costs."""

    def player(given: Cost) -> tg.Player:
        own, *data = vars(given).values()
        cost = Cost(own, *(tensor.to(dtype) for tensor in data))
        size = cost.target.shape[-1]
        return tg.Player(
            size, lambda x: cost(x.flat, activation), tg.Box(-_BOUND, _BOUND)
        )

    players = {f"player {number}": player(cost) for number, cost in enumerate(costs)}
    return tg.Game(players, batch_shape=len(costs[0].target))


def is_local_equilibrium(costs: list[Cost], x: Tensor) -> Tensor:
    """Tell, (B,), where no short move of one player lowers its cost."""
    error = max(_ROUNDING * torch.finfo(x.dtype).eps, 1e-12)
    x, passes = x.double(), torch.ones(len(x), dtype=torch.bool)
    for cost in costs:
        # A better point beyond the next kink does not count.
        gaps = torch.cat(cost.units(x, torch.relu), -1).abs()
        room = gaps.masked_fill(gaps < _ON, torch.inf).amin(-1, keepdim=True)
        moved = (x + (room / 20).clamp(max=_LENGTH) * _directions(cost, x)).clamp(
            -_BOUND, _BOUND
        )
        gain = cost(x, torch.relu) - cost(moved, torch.relu)
        passes &= gain.amax(0) <= error
    return passes


def _directions(cost: Cost, x: Tensor) -> Tensor:
    """Return (moves, B, n) directions, each along a random choice of tight kinks."""
    generator = torch.Generator().manual_seed(0)

    def units(v: Tensor) -> Tensor:
        return torch.cat([*cost.units(v, torch.relu), _BOUND - v.abs()], -1)

    axes = torch.eye(x.shape[-1], dtype=x.dtype)[cost.own]
    changes = [torch.func.jvp(units, (x,), (a.expand_as(x).clone(),))[1] for a in axes]
    distances, nearest = units(x).abs().topk(2 * len(axes), largest=False)
    normals = torch.stack(changes, -1).take_along_dim(nearest[..., None], 1)
    odds, *_ = torch.rand(1, _MOVES, 1, 1, generator=generator)
    is_kept = torch.rand(_MOVES, *distances.shape, generator=generator) < 1.3 * odds
    held = normals * (is_kept & (distances < _ON))[..., None]
    free = torch.randn(_MOVES, len(x), len(axes), 1, generator=generator, dtype=x.dtype)
    along: Tensor = free - torch.linalg.pinv(held) @ (held @ free)
    return along[..., 0] @ axes


def _timed(game: tg.Game, repeats: int) -> tuple[tg.Solution, float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        solution = tg.AMPAL(on_failure="ignore")(game)
        seconds.append(time.perf_counter() - began)
    return solution, min(seconds)


def main(arguments: list[str] | None = None) -> None:
    """Print a line for each family and seed."""
    parser = argparse.ArgumentParser("python -m experiments.kinks", description=__doc__)
    defaults = {
        "batch": 64,
        "players": 2,
        "size": 4,
        "width": 32,
        "seeds": 3,
        "repeats": 3,
    }
    for name, default in defaults.items():
        parser.add_argument(
            f"--{name}", type=at_least(1), default=default, help="default: %(default)s"
        )
    parser.add_argument("--float32", action="store_true", help="default: float64")
    options = parser.parse_args(arguments)
    dtype = torch.float32 if options.float32 else torch.float64
    shape = options.batch, options.players, options.size, options.width
    print(
        "network   seed  solved  checked  twin solved  Newton  twin's  seconds  ratio"
    )
    for name, is_convex in (("convex", True), ("ordinary", False)):
        for seed in range(options.seeds):
            costs = random_costs(is_convex, *shape, seed)
            (twin, base), (found, seconds) = (
                _timed(network_game(costs, activation, dtype), options.repeats)
                for activation in (softplus, torch.relu)
            )
            checked = found.converged & is_local_equilibrium(costs, found.x)
            solved, checks, twins = [
                m.double().mean() for m in (found.converged, checked, twin.converged)
            ]
            steps = [int(s.stats.newton_steps.max()) for s in (found, twin)]
            print(
                f"{name:9} {seed:4} {solved:7.1%} {checks:8.1%} {twins:12.1%} "
                f"{steps[0]:7} {steps[1]:7} {seconds:8.3f} {seconds / base:6.1f}"
            )


if __name__ == "__main__":
    main()
