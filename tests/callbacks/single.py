"""The game of one player of any shape."""

import torch

import torchgnep as tg


def single(shape, cost, domain=None, constraints=None, dtype=torch.float64, **options):
    """One player "x", whose cost is given as a function of its variable."""
    player = tg.Player(shape, lambda x: cost(x["x"]), domain)
    return tg.Game({"x": player}, constraints, dtype=dtype, **options)
