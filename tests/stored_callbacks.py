"""Callbacks that stored games refer to by name. Neither they nor this file may move."""

import torch


def half_square_distance_from_one(x):
    return (x["v"] - 1).square().sum(-1) / 2


def fit_of_a_line(x):
    inputs = torch.tensor([[0.0], [1.0]])
    return (x.call("line", inputs)[:, 0] - torch.tensor([1.0, 3.0])).square().sum()


def first_entry_at_most_half(x):
    return x["v"][..., 0] - 0.5
