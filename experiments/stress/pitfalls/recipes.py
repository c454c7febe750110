"""The traits of a batch of pitfalls, drawn from a seed."""

from dataclasses import asdict, dataclass
from typing import Literal, TypeVar

import numpy as np

from experiments.stress.planted.games import BATCH

_Option = TypeVar("_Option")

# Only the multiples of this seed give a batch.
PERIOD = 4

# For each family: its variants, and the sizes to draw from.
PITFALLS: dict[str, tuple[tuple[str, ...], tuple[int, ...]]] = {
    "statistics": (("columns", "vector", "rows"), (128, 100, 100)),
    "kinks": (("abs-relu", "relu-clamp", "maximum-abs"), (8, 24, 40)),
    "offsets": (("zero-sum", "general-sum", "matrix", "cost"), (3, 5, 8)),
    "poles": (("logdet", "cholesky", "orthant", "interval"), (2, 3, 4)),
    "concave": (("centered", "shifted"), (1, 2, 4)),
    "missing": (("cross-entropy", "distribution", "factor"), (2, 5, BATCH)),
    "steep": (("entropy", "abs", "relu", "norm", "halved", "fee"), (3, 8, 40)),
    "adrift": (("ahead", "matrix", "cost", "rows", "ratio"), (2, 3, 8)),
}
# Samples that have ended are dropped only from a batch with thousands of entries.
_LARGE_BATCH = 100


@dataclass(frozen=True)
class PitfallRecipe:
    """What the samples of one batch have in common.

    Attributes:
        seed: Fixes all the numbers.
        family: A key of ``PITFALLS``.
        variant: One of that family's variants.
        size: The number of variables of each player, or the side of its matrix.
        dtype: "float64" or "float32".
        linear_solver: "auto" or "krylov".
    """

    seed: int
    family: str
    variant: str
    size: int
    dtype: str
    linear_solver: Literal["auto", "krylov"]

    @classmethod
    def from_seed(cls, seed: int) -> "PitfallRecipe":
        """Draw every trait. An option that is listed twice is twice as likely."""
        rng = np.random.default_rng([seed, 4])

        def pick(*options: _Option) -> _Option:
            return options[rng.integers(len(options))]

        family = [*PITFALLS][seed // PERIOD % len(PITFALLS)]
        variants, sizes = PITFALLS[family]
        return cls(
            seed=seed,
            family=family,
            variant=pick(*variants),
            size=pick(*sizes),
            dtype=pick("float64", "float32"),
            linear_solver=pick("auto", "auto", "krylov"),
        )

    @property
    def batch(self) -> int:
        """The number of games."""
        return _LARGE_BATCH if self.family == "statistics" else BATCH

    @property
    def convex(self) -> bool:
        """Whether every player's problem is convex."""
        return self.family != "concave" and self.variant != "ratio"

    def traits(self) -> list[str]:
        """Return the traits by which results are grouped, each as ``name=value``."""
        own = [f"{k}={v}" for k, v in asdict(self).items() if k not in ("seed", "size")]
        return ["group=pitfalls", *own]

    def __str__(self) -> str:
        return " ".join([*self.traits(), f"size={self.size}"])
