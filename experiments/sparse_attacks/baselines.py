"""Training without a game: plain, and on the attacks of projected gradient steps."""

import copy

import torch
from torch import Tensor, nn

from experiments.adversarial import Examples
from experiments.sparse_attacks.attacker import attacked, loss

_BATCH, _LEARNING_RATE, _ATTACK_STEPS = 256, 0.05, 4


def new_network(features: int, hidden: int, seed: int) -> nn.Module:
    """Return a network from ``(..., features)`` to the scores ``(...)``, in float64."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        layers = nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, 1)
    return nn.Sequential(*layers, nn.Flatten(-2)).double()


def _objective(network: nn.Module, examples: Examples, decay: float) -> Tensor:
    weights = nn.utils.parameters_to_vector(network.parameters())
    return loss(network, examples) + decay / 2 * weights.square().sum()


def plain_training(
    start: nn.Module, train: Examples, decay: float, updates: int
) -> nn.Module:
    """Return a copy of ``start`` that L-BFGS has fitted to the clean examples."""
    network = copy.deepcopy(start)
    optimizer = torch.optim.LBFGS(
        network.parameters(),
        max_iter=updates,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := _objective(network, train, decay)).backward()
        return value

    optimizer.step(closure)
    return network


def adversarial_training(
    start: nn.Module, train: Examples, decay: float, radius: float, updates: int
) -> nn.Module:
    """Return a copy of ``start`` that Adam has fitted to freshly attacked batches."""
    network, generator = copy.deepcopy(start), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(network.parameters(), lr=_LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        chosen = torch.randperm(len(train.labels), generator=generator)[:_BATCH]
        batch = Examples(*(part[chosen] for part in train))
        batch = attacked(network, batch, radius, _ATTACK_STEPS, restarts=0)
        optimizer.zero_grad()
        _objective(network, batch, decay).backward()
        optimizer.step()
        schedule.step()
    return network
