"""The attacker outside the game, who pays no effort and only wants errors."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

import torchgnep as tg
from experiments.adversarial import Examples

Classifier = Callable[[Tensor], Tensor]

# Steps shrink between these multiples of the radius. Long ones reach the ball's
# corners, where most worst cases lie, and short ones settle between them.
_FIRST_STEP, _LAST_STEP = 10.0, 0.3


def worst_changes(
    classifier: Classifier, positives: Tensor, radius: float, steps: int, restarts: int
) -> Tensor:
    """Return the change in each example's L1 ball with the lowest score seen.

    Projected gradient steps begin at no change, and in each restart at a random corner.
    """
    ball, (count, width) = tg.L1Ball(radius), positives.shape
    generator = torch.Generator().manual_seed(0)
    corners = torch.randint(2 * width, (restarts, count), generator=generator)
    starts = (1 - 2 * (corners >= width))[..., None] * one_hot(corners % width, width)
    changes = torch.cat(
        [torch.zeros_like(positives)[None], radius * starts.to(positives)]
    )
    best, lowest = changes, torch.full_like(changes[..., 0], torch.inf)
    for step in range(steps + 1):
        with torch.enable_grad():
            scores = classifier(positives + changes.requires_grad_())
            (slope,) = torch.autograd.grad(scores.sum(), changes)
        with torch.no_grad():
            best = torch.where((scores < lowest)[..., None], changes, best)
            lowest = torch.minimum(lowest, scores)
            if step < steps:
                size = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (step / steps)
                direction = (slope / slope.abs().amax(-1, keepdim=True)).nan_to_num()
                changes = ball.project(changes - size * radius * direction)
    return best[lowest.argmin(0), torch.arange(count)]


def attacked(
    classifier: Classifier,
    examples: Examples,
    radius: float,
    steps: int = 20,
    restarts: int = 4,
) -> Examples:
    """Return the examples after each positive one has made its worst change."""
    features, labels = examples
    changes = worst_changes(classifier, features[labels], radius, steps, restarts)
    return Examples(features.index_put((labels,), changes, accumulate=True), labels)


def loss(classifier: Classifier, examples: Examples) -> Tensor:
    """Return the mean logistic loss."""
    scores = classifier(examples.features)
    return binary_cross_entropy_with_logits(scores, examples.labels.to(scores))


def accuracy(classifier: Classifier, examples: Examples) -> float:
    """Return the percentage classified rightly."""
    is_right = (classifier(examples.features) > 0) == examples.labels
    return 100 * int(is_right.sum()) / len(is_right)
