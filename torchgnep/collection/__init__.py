"""The test problems of Facchinei and Kanzow (2009): A.1 to A.18.

The numbers in ``problems.json`` follow the transcription in the GitHub repository
andrespty/GNEProblems, with the repairs and doubts listed in docs/paper.md.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from importlib import resources
from typing import Any

import torch
from torch import Tensor

import torchgnep as tg
from torchgnep.collection.economies import ECONOMIES, Economy
from torchgnep.collection.entry import Entry
from torchgnep.collection.models import MODELS

__all__ = ["Example", "load", "names"]


@dataclass(frozen=True)
class Example:
    """One test problem.

    Attributes:
        name: Such as ``"A.13"``.
        game: In float64. The players are ``"1"``, ``"2"``, ..., and their variables
            keep the collection's order.
        starts: The starting points of the paper's table, each ``(n,)``. An economy
            has one of this library's choice: no output, no trade and equal prices.
    """

    name: str
    game: tg.Game
    starts: tuple[Tensor, ...]


def names() -> list[str]:
    """Return the names of the problems in the paper's table."""
    return list(MODELS)


def load(name: str, *, batch_shape: tuple[int, ...] = ()) -> Example:
    """Return the test problem ``name``, such as ``"A.13"``.

    Besides ``names()``, it knows the Arrow-Debreu economies ``"A.10a"`` to ``"A.10e"``,
    whose numbers come from the GitHub repository andrespty/GNEProblems.

    With a ``batch_shape`` the game is repeated, to be solved from many starts at once.
    """
    if name in ECONOMIES:
        economy = Economy(_record("economies.json", name))
        return Example(name, economy.game(batch_shape), (economy.start(),))
    if name not in MODELS:
        raise ValueError(
            f"There is no test problem {name!r}. Use one of {[*MODELS, *ECONOMIES]}."
        )
    entry = Entry(_record("problems.json", name), batch_shape)
    ones = torch.ones(sum(entry.data["sizes"]), dtype=torch.float64)
    starts = tuple(value * ones for value in entry.data["starts"])
    return Example(name, MODELS[name](entry), starts)


def _record(file: str, name: str) -> Any:
    return json.loads(resources.files(__name__).joinpath(file).read_text("utf-8"))[name]
