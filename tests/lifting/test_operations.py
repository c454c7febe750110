"""Each rule gives torch's own values and slopes, and says which way its kink bends."""

import math

import pytest
import torch
from torch import linalg, nn
from torch.nn import functional as F

from torchgnep.reductions.kinks.interception import intercepting

OTHER = torch.linspace(-1, 1, 12, dtype=torch.float64).reshape(3, 4).flip(0)
SIGNS, LABELS = OTHER.sign(), torch.tensor([2, 0, 3])
MASK = torch.zeros(4, dtype=torch.float64).masked_fill(OTHER[1] > 0.2, -math.inf)


def through_a_view(v):
    v[0].abs_()
    return v


CONVEX = {
    "abs": abs,
    "absolute": torch.absolute,
    "abs_": lambda v: v.abs_(),
    "view": through_a_view,
    "relu": torch.relu,
    "relu_": torch.relu_,
    "ReLU": nn.ReLU(),
    "ReLU in place": lambda v: (nn.ReLU(inplace=True)(v), v)[1],
    "LeakyReLU": nn.LeakyReLU(0.2),
    "leaky_relu_": lambda v: F.leaky_relu_(v, 0.3),
    "PReLU": nn.PReLU(4, dtype=torch.float64),
    "Threshold": nn.Threshold(0.2, 0.2),
    "clamp": lambda v: v.clamp(min=0.1),
    "clamp_min": lambda v: torch.clamp_min(v, OTHER),
    "clamp_min_": lambda v: v.clamp_min_(0),
    "clip to inf": lambda v: v.clip(0, math.inf),
    "maximum": lambda v: torch.maximum(OTHER[0], v),
    "maximum, masked": lambda v: v.maximum(MASK),
    "max of two": lambda v: torch.max(v, OTHER),
    "max by name": lambda v: torch.max(v, other=OTHER),
    "max": torch.max,
    "max along": lambda v: v.max(dim=0, keepdim=True).values,
    "max with places": lambda v: (lambda top, at: top + at)(*v.max(-1)),
    "amax": lambda v: v.amax(axis=-1, keepdims=True),
    "amax of all": lambda v: v.reshape(3, 2, 2).amax((0, 2)),
    "amax, masked": lambda v: (v + MASK).amax(-1),
    "norm": torch.norm,
    "norm 1": lambda v: v.norm(1, -1),
    "norm 2": lambda v: v.norm(p=2, dim=0, keepdim=True),
    "norm inf": lambda v: torch.norm(v, math.inf),
    "norm of one entry": lambda v: v[:, :1].norm(dim=-1),
    "linalg.norm": lambda v: linalg.norm(v, dim=-1),
    "linalg.norm 1": lambda v: linalg.norm(v, 1),
    "linalg.norm inf": lambda v: linalg.norm(v[0], ord=math.inf),
    "vector_norm": lambda v: linalg.vector_norm(v, math.inf, -1, True),
    "matrix_norm": linalg.matrix_norm,
    "matrix_norm inf": lambda v: linalg.matrix_norm(v, math.inf, keepdim=True),
    "dist": lambda v: torch.dist(v, OTHER, 1),
    "hypot": lambda v: v.hypot(OTHER[0]),
    "cdist": lambda v: torch.cdist(v, OTHER[:2]),
    "cdist 1": lambda v: torch.cdist(v, OTHER[:2], p=1),
    "PairwiseDistance": lambda v: nn.PairwiseDistance()(v, OTHER),
    "L1Loss": lambda v: nn.L1Loss()(v, OTHER),
    "l1_loss": lambda v: F.l1_loss(v, OTHER, reduction="none"),
    "weighted": lambda v: F.l1_loss(v, OTHER, weight=OTHER.exp()),
    "smooth_l1_loss": lambda v: F.smooth_l1_loss(v, OTHER, beta=0, reduction="sum"),
    "HingeEmbeddingLoss": lambda v: nn.HingeEmbeddingLoss(0.5)(v, SIGNS),
    "MarginRankingLoss": lambda v: nn.MarginRankingLoss(0.2)(v, OTHER, SIGNS),
    "MultiMarginLoss": lambda v: nn.MultiMarginLoss(weight=OTHER[0])(v, LABELS),
    "multi_margin_loss": lambda v: F.multi_margin_loss(v[0], LABELS[0]),
    "cosine": lambda v: F.cosine_embedding_loss(v, OTHER, SIGNS[:, 0]),
}
CONCAVE = {
    "minimum": lambda v: v.minimum(OTHER),
    "min": lambda v: v.min(1)[0],
    "amin": torch.amin,
    "clamp_max": lambda v: v.clamp(max=0.3),
    "steep leak": lambda v: F.leaky_relu(v, 2.0),
}
MIXED = {
    "clamp both": lambda v: v.clamp_(-0.3, 0.4),
    "clamp by tensors": lambda v: torch.clamp(v, OTHER - 1, OTHER),
    "Hardtanh": nn.Hardtanh(-0.5, 2, inplace=True),
    "ReLU6": lambda v: nn.ReLU6()(9 * v),
    "relu6": lambda v: F.relu6(9 * v),
    "Hardsigmoid": lambda v: nn.Hardsigmoid()(4 * v),
    "Hardswish": lambda v: nn.Hardswish()(4 * v),
    "Softshrink": nn.Softshrink(0.4),
    "aminmax": lambda v: torch.stack(v.aminmax(dim=-1)),
    "triplet": lambda v: nn.TripletMarginLoss(swap=True)(v, OTHER, -OTHER),
    "triplet, any": lambda v: nn.TripletMarginWithDistanceLoss()(v, OTHER, -OTHER),
}


def rewritten(function, v, kinks):
    def visit(_, kink):
        kinks.append(kink)
        return kink.result(kink.support.slope(kink.argument))

    with intercepting(visit):
        return function(v)


@pytest.mark.parametrize("name", CONVEX | CONCAVE | MIXED)
def test_a_rule_agrees_with_torch(name):
    if name == "aminmax" and torch.__version__ < "2.11":
        pytest.skip("an old torch has no derivative of aminmax")
    function, kinks = (CONVEX | CONCAVE | MIXED)[name], []
    for seed in range(4):
        generator = torch.Generator().manual_seed(seed)
        v = torch.randn(3, 4, dtype=torch.float64, generator=generator)
        v.requires_grad_()
        results = rewritten(function, v.clone(), kinks), function(v.clone())
        torch.testing.assert_close(*results)
        slopes = (torch.autograd.grad(r.sin().sum(), v)[0] for r in results)
        torch.testing.assert_close(*slopes)
    assert kinks
    if name not in MIXED:
        assert all((kink.bend > 0) == (name in CONVEX) for kink in kinks)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: v.norm(p=3),
        lambda v: v.norm(p="nuc"),
        lambda v: linalg.norm(v, 2),
        lambda v: F.smooth_l1_loss(v, OTHER),
        lambda v: F.threshold(v, 0.1, 5.0),
        lambda v: v + LABELS.max().abs(),
        lambda v: torch.fft.fft(v).abs(),
        lambda v: torch.abs(v, out=torch.empty_like(v)),
        lambda v: v[0, 0].max(),
    ],
)
def test_other_calls_run_as_they_are(function):
    kinks = []
    torch.testing.assert_close(
        rewritten(function, OTHER + 1, kinks), function(OTHER + 1)
    )
    assert not kinks
