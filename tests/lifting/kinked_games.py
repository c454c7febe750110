"""Games of one player whose cost has kinks, and their data."""

import numpy as np
import torch

import torchgnep as tg

F32, F64 = torch.float32, torch.float64


def normal(*shape, seed=0, dtype=F64):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape), dtype=dtype)


def alone(shape, cost, domain=None, rows=None, **options):
    player = tg.Player(shape, lambda x: cost(x["v"]), domain)
    constraints = rows and {"rows": tg.Inequality(lambda x: rows(x["v"]))}
    return tg.Game({"v": player}, constraints, **options)


def prox(a, fee, **options):
    def cost(v):
        return (v - a).square().sum(-1) / 2 + fee(v)

    return alone(a.shape[-1], cost, batch_shape=a.shape[:-1], **options)


def onto_l1_ball(a, radius):
    sizes = a.abs().sort(-1, descending=True).values
    levels = (sizes.cumsum(-1) - radius) / torch.arange(1, a.shape[-1] + 1)
    return a.sign() * (a.abs() - levels.amax(-1, True).clamp(min=0)).relu()
