"""Train a policy for 32 agents through a safety layer that keeps every pair apart.

One network, shared by all agents, proposes velocities. In the layer's game each agent
stays as near to its proposal as it can, under a control barrier for each pair. The
baselines train without the layer, on a penalty for coming close. Scenes are synthetic.
"""

import argparse
import math
from typing import NamedTuple

import torch
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchgnep as tg
from experiments.common import announce_logs, argument_parser, save_figure
from experiments.seeds import Scores, add_counts, print_table

# Agents are discs of this diameter, and start near the points of a unit grid.
SEPARATION, JITTER = 0.6, 0.12
TIME_STEP, HORIZON = 0.2, 32
# In one step a pair may use up this share of its room, |offset|**2 - SEPARATION**2.
APPROACH = 0.8
# The policy sees its nearest neighbours, and heeds them less up to this distance.
NEIGHBOURS, SIGHT = 6, 2.0
# A crowd is chaotic, so gradients go back only this many steps, and are clipped.
WINDOW, LEARNING_RATE = 8, 0.02
# The penalty's weights. It begins at a margin around the discs.
PENALTIES, MARGIN = {"light": 30.0, "heavy": 300.0}, 0.1
# A smaller overlap is rounding error. An agent this near its goal has arrived.
TOUCHING, ARRIVED = 1e-4, 0.25


class Scenes(NamedTuple):
    """Where the agents start and where they want to be, each (scenes, agents, 2)."""

    starts: Tensor
    goals: Tensor

    @classmethod
    def draw(cls, count: int, agents: int) -> "Scenes":
        """Send each agent from a random point of a square grid to another."""
        line = torch.arange(math.isqrt(agents) + 1.0)
        grid = torch.cartesian_prod(line, line)
        order = torch.rand(2, count, len(grid)).argsort()
        shifts = 2 * torch.rand(2, count, agents, 2) - 1
        return cls(*(grid[order[..., :agents]] + JITTER * shifts))


class Policy(nn.Module):
    """Heads for the goal, plus a learned push and swerve for each neighbour."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        last = nn.Linear(width, 2, bias=False)
        nn.init.zeros_(last.weight)
        self.react = nn.Sequential(nn.Linear(5, width), nn.Tanh(), last)

    def forward(self, places: Tensor, goals: Tensor) -> Tensor:
        """Return velocities in [-1, 1]. All three are (scenes, agents, 2)."""
        way = goals - places
        pull = way * (way.square().sum(-1, keepdim=True) + 0.25).rsqrt()
        count = min(NEIGHBOURS + 1, places.shape[1])
        # torch.cdist rounds so much that a close neighbour could pass for the agent.
        gaps = (places[:, None] - places[:, :, None]).detach().square().sum(-1)
        nearest = gaps.topk(count, largest=False)[1]
        others = torch.arange(len(places))[:, None, None], nearest[..., 1:]
        offsets = places[others] - places[:, :, None]
        distances = offsets.norm(dim=-1, keepdim=True)
        # Both pulls are seen along the line to the neighbour, and across it.
        along = offsets / distances
        axes = torch.stack([along, along.flip(-1) * along.new_tensor([-1, 1])], -2)
        pulls = [
            (axes * p[..., None, :]).sum(-1) for p in (pull[:, :, None], pull[others])
        ]
        forces: Tensor = self.react(torch.cat([4 * (distances - 1), *pulls], -1))
        forces = forces * (SIGHT - distances).relu()
        return torch.tanh(2 * pull + (forces[..., None] * axes).sum((2, 3)))


def pair_signs(places: Tensor) -> Tensor:
    """Return the matrix, (pairs, agents), that maps places to each pair's offset."""
    agents = places.shape[-2]
    ends = torch.eye(agents).to(places)[torch.triu_indices(agents, agents, 1)]
    return ends[0] - ends[1]


def safety_game(places: Tensor, proposals: Tensor) -> tg.Game:
    """Return the games in which agent i minimises ``|u_i - proposal_i|**2 / 2``.

    A pair at the offset d keeps ``-2 TIME_STEP d . (u_i - u_j) <= APPROACH room``.
    Its room then stays positive throughout the step, and standing still is allowed.
    """
    signs, agents = pair_signs(places), places.shape[1]
    offsets = signs @ places
    room = offsets.square().sum(-1) - SEPARATION**2
    A = (signs[..., None] * (-2 * TIME_STEP * offsets)[:, :, None]).flatten(2)
    barriers = {"barriers": tg.LinearInequality(A, APPROACH * room)}
    M = torch.eye(2 * agents).to(places)
    return tg.QuadraticGame(
        M, -proposals.flatten(1), [2] * agents, tg.Box(-1, 1), barriers
    )


def rollout(
    policy: nn.Module, scenes: Scenes, steps: int, layer: nn.Module | None
) -> Tensor:
    """Return the places after each step, (scenes, steps, agents, 2)."""
    places, paths = scenes.starts, []
    for _ in range(steps):
        velocities = policy(places, scenes.goals)
        if layer is not None:
            velocities = layer(places, velocities).view_as(places)
        places = places + TIME_STEP * velocities
        paths.append(places)
    return torch.stack(paths, 1)


def overlaps(paths: Tensor, diameter: float) -> Tensor:
    """Return how far each pair of such discs overlaps, (scenes, steps, pairs)."""
    distances: Tensor = (pair_signs(paths) @ paths).norm(dim=-1)
    return (diameter - distances).relu()


def goal_distances(paths: Tensor, scenes: Scenes) -> Tensor:
    """Return each agent's distance from its goal, (scenes, steps, agents)."""
    distances: Tensor = (paths - scenes.goals[:, None]).norm(dim=-1)
    return distances


def train(
    penalty: float | None, name: str, seed: int, args: argparse.Namespace
) -> Policy:
    """Fit a policy with this weight on the penalty, or with None through the layer."""
    torch.manual_seed(2 * seed)  # All policies get the same weights and scenes.
    policy = Policy()
    optimizer = torch.optim.Adam(policy.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.episodes)
    with SummaryWriter(args.out / f"seed_{seed}" / name) as writer:
        solver = tg.AMPAL(monitor=tg.TensorBoardMonitor(writer, curve_every=1000))
        layer = tg.EquilibriumLayer(safety_game, solver) if penalty is None else None
        for episode in trange(args.episodes, desc=name):
            scenes = Scenes.draw(args.batch, args.agents)
            for _ in range(HORIZON // WINDOW):
                paths = rollout(policy, scenes, WINDOW, layer)
                loss = goal_distances(paths, scenes).mean()
                if penalty is not None:
                    crowding = overlaps(paths, SEPARATION + MARGIN).square().sum(-1)
                    loss = loss + penalty * crowding.mean() / args.agents
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
                optimizer.step()
                scenes = scenes._replace(starts=paths[:, -1].detach())
            schedule.step()
            left = goal_distances(paths, scenes)[:, -1].mean()
            writer.add_scalar("final distance", left.item(), episode)
    return policy


def measures(paths: Tensor, scenes: Scenes) -> dict[str, float]:
    """Return the pairs that collide in a scene, and how near the goals agents come."""
    collided = (overlaps(paths, SEPARATION) > TOUCHING).any(1)
    distances = goal_distances(paths, scenes)
    return {
        "collisions": collided.sum().item() / len(paths),
        "mean distance": distances.mean().item(),
        "final distance": distances[:, -1].mean().item(),
        "share arrived": (distances[:, -1] < ARRIVED).float().mean().item(),
    }


def compare(seed: int, scenes: Scenes, args: argparse.Namespace) -> dict[str, Tensor]:
    """Train all policies, and return each one's paths in ``scenes``."""
    layer = tg.EquilibriumLayer(safety_game, tg.AMPAL(on_failure="raise"))
    entries: dict[str, tuple[Policy, nn.Module | None]] = {}
    entries["untrained + layer"] = Policy(), layer
    for name, penalty in PENALTIES.items():
        policy = train(penalty, f"{name}_penalty", seed, args)
        entries[f"{name} penalty"] = policy, None
        entries[f"{name} penalty + layer"] = policy, layer
    entries["through the layer"] = train(None, "layer", seed, args), layer
    with torch.no_grad():
        return {
            name: rollout(policy, scenes, HORIZON, last)
            for name, (policy, last) in entries.items()
        }


def draw(paths: dict[str, Tensor], scenes: Scenes) -> Figure:
    """Plot the first scene's paths and last places, and each policy's progress."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    *maps, curves = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    colors = dict(zip(paths, ("C7", "C1", "C1", "C2", "C2", "C0"), strict=True))
    for axes, name in zip(
        maps, ("untrained + layer", "through the layer"), strict=True
    ):
        path, goals = torch.cat([scenes.starts[:1], paths[name][0]]), scenes.goals[0]
        axes.plot(*path.unbind(-1), color=colors[name], linewidth=0.6, alpha=0.6)
        axes.add_collection(
            EllipseCollection(
                SEPARATION,
                SEPARATION,
                0,
                units="xy",
                offsets=path[-1].numpy(),
                offset_transform=axes.transData,
                color=colors[name],
                alpha=0.4,
            )
        )
        axes.plot(*torch.stack([path[-1], goals]).unbind(-1), "C3", linewidth=1)
        axes.plot(*goals.T, "k.", markersize=3)
        axes.set(aspect="equal", title=name, xticks=[], yticks=[])
        axes.margins(0.08)
    for name, path in paths.items():
        style = "-" if name.endswith("layer") else ":"
        distances = goal_distances(path, scenes).mean((0, 2))
        curves.plot(
            range(1, HORIZON + 1), distances, style, color=colors[name], label=name
        )
    curves.set(xlabel="step", ylabel="distance from the goal", ylim=(0, None))
    curves.legend(fontsize=7, frameon=False)
    return figure


def main(argv: list[str] | None = None) -> Scores:
    """Run the experiment, and return the figures that it prints."""
    parser = argument_parser("safety", __doc__)
    add_counts(
        parser,
        agents=(32, "agents in a scene"),
        episodes=(100, "batches of scenes to train on"),
        batch=(4, "scenes in a batch"),
        tests=(64, "fresh scenes for each seed"),
    )
    args = parser.parse_args(argv)
    if args.agents < 2:
        parser.error("--agents must be 2 or more, or no pair needs keeping apart")
    announce_logs(args.out)
    runs = []
    for seed in range(args.seed, args.seed + args.seeds):
        torch.manual_seed(2 * seed + 1)  # Training takes the even ones.
        scenes = Scenes.draw(args.tests, args.agents)
        paths = compare(seed, scenes, args)
        runs.append({name: measures(path, scenes) for name, path in paths.items()})
        if seed == args.seed:
            save_figure(draw(paths, scenes), args.out / "safety.png")
    print_table(runs)
    return runs


if __name__ == "__main__":
    main()
