"""The training loop that all methods share. They differ only in their attack."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from experiments.sparse_attacks.task import Examples

Attack = Callable[[nn.Module, Examples], Tensor]

_BATCH = 64


@dataclass(frozen=True)
class Trainer:
    """Adam on freshly attacked batches, with a cosine schedule.

    Attributes:
        start: The untrained network, which is left as it is.
        examples: The training split.
        seconds: The CPU time of one training.
        learning_rate: Adam's first.
        inertia: The loss gains ``inertia * |w - start|**2 / 2``.
        seed: Of the batches.
        writer: Takes the loss, and the size of the attacks.
    """

    start: nn.Module
    examples: Examples
    seconds: float
    learning_rate: float
    inertia: float
    seed: int
    writer: SummaryWriter

    def train(
        self, name: str, attack: Attack, updates: int | None
    ) -> tuple[nn.Module, int]:
        """Return a trained network and its number of updates, which may be given."""
        network, made = copy.deepcopy(self.start), 0
        optimizer = torch.optim.Adam(network.parameters())
        generator = torch.Generator().manual_seed(self.seed)
        for done in self._progress(name, updates):
            rows = torch.randperm(len(self.examples.labels), generator=generator)
            batch = self.examples.pick(rows[:_BATCH])
            # The network answers the attack as it stands: no gradient passes through.
            with torch.no_grad():
                changes = attack(network, batch)
            loss = cross_entropy(network(batch.features + changes), batch.labels)
            optimizer.zero_grad()
            (loss + self._pull(network)).backward()
            rate = self.learning_rate * (1 + math.cos(math.pi * done)) / 2
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()

            spent = changes.abs().sum() / max(batch.attackers(), 1)
            self.writer.add_scalar(f"{name}/attacked_loss", loss.item(), made)
            self.writer.add_scalar(f"{name}/radius", spent.item(), made)
            made += 1
        return network, made

    def _pull(self, network: nn.Module) -> Tensor | float:
        if not self.inertia:
            return 0.0
        pairs = zip(network.parameters(), self.start.parameters(), strict=True)
        moved = sum((now - then.detach()).square().sum() for now, then in pairs)
        return self.inertia / 2 * moved

    def _progress(self, name: str, updates: int | None) -> Iterator[float]:
        """Yield the share of the training that is done, before each update."""
        began, made = time.process_time(), 0
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(desc=f"seed {self.seed}, {name}", total=1, bar_format=layout) as bar:
            while True:
                if updates is None:
                    done = (time.process_time() - began) / self.seconds
                else:
                    done = made / updates if updates else 1.0
                bar.update(min(done, 1) - bar.n)
                if done >= 1:
                    return
                yield done
                made += 1
