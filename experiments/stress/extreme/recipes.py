"""The traits of a batch of extreme games, drawn from a seed."""

from dataclasses import asdict, dataclass
from typing import Literal, TypeVar

import numpy as np

_Option = TypeVar("_Option")

_ALL = ("free", "box", "box", "simplex", "budget", "ball", "logit")
_EUCLIDEAN = _ALL[:-1]
_CALLBACKS = ("cost", "cost", "gradient", "population")
_QUADRATIC = ("matrix", "matrix", *_CALLBACKS)
# Only a player with a cost is promised more than a stationary point.
_COSTS = ("cost", "cost", "population")

# For each family and each of its variants: the domains and the forms to draw from.
FAMILIES: dict[str, dict[str, tuple[tuple[str, ...], tuple[str, ...]]]] = {
    "spread": {
        "curvatures": (_ALL, _QUADRATIC),
        "forces": (("box", "box", "simplex", "budget"), _QUADRATIC),
        "sizes": (("free", "box"), _QUADRATIC),
    },
    "mask": {
        "costs": (("simplex", "logit", "budget"), _QUADRATIC),
        "payoffs": (("simplex", "logit"), ("matrix_game",)),
    },
    "exponential": dict.fromkeys(("exp", "cosh", "radial"), (_EUCLIDEAN, _CALLBACKS)),
    "power": dict.fromkeys(("steep", "flat"), (_EUCLIDEAN, _CALLBACKS)),
    "saturating": {
        "demand": (("box",), _CALLBACKS),
        "gaussian": (("free", "box"), _CALLBACKS),
        "lorentzian": (("free", "box"), _CALLBACKS),
    },
    "far": {
        "quadratic": (_EUCLIDEAN, _QUADRATIC),
        "quartic": (("free", "box"), _CALLBACKS),
        "hyperbola": (("free", "box"), _CALLBACKS),
    },
    "nonconvex": {
        "wells": (("free", "box"), _COSTS),
        "concave": (("box", "simplex", "ball"), _COSTS),
        "indefinite": (("box", "budget", "ball"), _COSTS),
        "network": (("free",), ("cost",)),
    },
}


@dataclass(frozen=True)
class ExtremeRecipe:
    """What the samples of one batch have in common.

    Attributes:
        seed: Fixes all the numbers.
        family: A key of ``FAMILIES``.
        variant: One of that family's variants.
        form: How the game is stated: "matrix" (``QuadraticGame``), "matrix_game",
            "cost", "gradient" or "population".
        domain: The kind of every player's set.
        players: The number of players, or of the population's members.
        size: The number of variables of each.
        rows: The shared linear rows: "none", "inequalities" or "equalities".
        coupled: Whether the variables enter each other's gradients.
        dtype: "float64" or "float32".
        linear_solver: "auto" or "krylov".
    """

    seed: int
    family: str
    variant: str
    form: str
    domain: str
    players: int
    size: int
    rows: str
    coupled: bool
    dtype: str
    linear_solver: Literal["auto", "krylov"]

    @classmethod
    def from_seed(cls, seed: int) -> "ExtremeRecipe":
        """Draw every trait. An option that is listed twice is twice as likely."""
        rng = np.random.default_rng([seed, 2])

        def pick(*options: _Option) -> _Option:
            return options[rng.integers(len(options))]

        family = [*FAMILIES][seed % len(FAMILIES)]
        variant = pick(*FAMILIES[family])
        domain, form = (pick(*options) for options in FAMILIES[family][variant])
        players = pick(2, 3, 5) if form == "population" else pick(1, 2, 2, 3)
        size = pick(1, 2, 3, 6) if domain in ("free", "box") else pick(3, 4, 6)
        rows = pick(
            "none", "none", "none", "inequalities", "inequalities", "equalities"
        )
        if family in ("spread", "mask"):
            size = max(size, 3)
        if variant == "payoffs":
            players = 2
        if variant == "network":
            players, size = 1, 4 * pick(2, 3, 4)
        if variant == "indefinite":
            size, rows = max(size, 3), pick("inequalities", "equalities")
        # A price on a flat tail would make it a slope, down which to run for ever.
        has_no_rows = family == "saturating" or variant in ("payoffs", "network")
        return cls(
            seed=seed,
            family=family,
            variant=variant,
            form=form,
            domain=domain,
            players=players,
            size=size,
            rows="none" if has_no_rows or players * size < 3 else rows,
            coupled=pick(True, False)
            or variant in ("indefinite", "payoffs", "network"),
            dtype=pick("float64", "float32"),
            linear_solver=pick("auto", "auto", "krylov"),
        )

    @property
    def convex(self) -> bool:
        """Whether every player's problem is convex."""
        return self.family not in ("saturating", "nonconvex")

    def traits(self) -> list[str]:
        """Return the traits by which results are grouped, each as ``name=value``."""
        skipped = ("seed", "players", "size")
        own = [f"{k}={v}" for k, v in asdict(self).items() if k not in skipped]
        return ["group=extreme", *own]

    def __str__(self) -> str:
        return " ".join([*self.traits(), f"sizes={[self.size] * self.players}"])
