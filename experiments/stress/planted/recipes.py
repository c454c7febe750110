"""The traits of a batch of planted games, drawn from a seed."""

from dataclasses import asdict, dataclass
from typing import ClassVar, Literal, TypeVar

import numpy as np

from experiments.stress.planted.sets import SETS

_Option = TypeVar("_Option")


@dataclass(frozen=True)
class Recipe:
    """What the samples of one batch have in common.

    Attributes:
        seed: Fixes all the numbers.
        monotone: The linear part of the pseudo-gradient: "strong", or merely monotone
            as "skew", "linear" (constant) or "low-rank".
        condition: Of the symmetric part, where it is strongly monotone.
        curve: A convex term in half of the variables: "none", "quartic" or "exp".
        form: How the game is stated: "matrix" (``QuadraticGame``), "cost",
            "gradient" or "population".
        sizes: The variables of each player, or of each member of the population.
        domains: A key of ``SETS`` for each player, or one for the population.
        inequalities: "none", "linear", or convex as "ellipsoid", "norm", "logsumexp".
        equalities: "none", "matrix" or "function". Both kinds are linear.
        degeneracy: "none"; "weak" (tight rows and bounds with no force); "redundant"
            (copies and sums of rows); "crowded" (more tight rows than variables).
        scaling: "none"; "all" (each sample's costs, and each row, times 1e-6 to 1e6);
            "players" (the rows so, and each player's cost times its own 1e-3 to 1e3,
            with weights on the multipliers that keep the solution).
        length: The size of the variables.
        infeasible: Whether a last row contradicts the others in half of the samples.
        dtype: "float64" or "float32".
        linear_solver: "dense" or "krylov".
    """

    family: ClassVar[str] = "planted"
    convex: ClassVar[bool] = True

    seed: int
    monotone: str
    condition: float
    curve: str
    form: str
    sizes: tuple[int, ...]
    domains: tuple[str, ...]
    inequalities: str
    equalities: str
    degeneracy: str
    scaling: str
    length: float
    infeasible: bool
    dtype: str
    linear_solver: Literal["dense", "krylov"]

    @classmethod
    def from_seed(cls, seed: int) -> "Recipe":
        """Draw every trait. An option that is listed twice is twice as likely."""
        rng = np.random.default_rng([seed, 0])

        def pick(*options: _Option) -> _Option:
            return options[rng.integers(len(options))]

        monotone = pick("strong", "strong", "strong", "skew", "linear", "low-rank")
        form = pick("matrix", "matrix", "cost", "cost", "gradient", "population")
        players, largest = pick(2, 2, 3, 3, 4, 5), pick(3, 3, 6, 6, 20)
        kinds = 1 if form == "population" else players
        domains = tuple(pick("box", *SETS) for _ in range(kinds))
        if pick(True, False):
            domains = domains[:1] * kinds
        sizes = tuple(
            int(rng.integers(2 if name in ("simplex", "logit") else 1, largest + 1))
            for name in domains
        )
        inequalities = pick(
            "none", "linear", "linear", "linear", "ellipsoid", "norm", "logsumexp"
        )
        return cls(
            seed=seed,
            monotone=monotone,
            condition=pick(1e1, 1e2, 1e4, 1e6) if monotone == "strong" else np.inf,
            curve="none" if form == "matrix" else pick("none", "quartic", "exp"),
            form=form,
            sizes=sizes * (players // kinds),
            domains=domains,
            inequalities=inequalities,
            equalities=pick("none", "none", "none", "matrix", "function"),
            degeneracy=pick("none", "none", "none", "weak", "redundant", "crowded"),
            scaling=pick("none", "none", "all", "all", "all", "players"),
            length=1.0 if "logit" in domains else pick(1.0, 1.0, 1.0, 1e-2, 1e3),
            infeasible=inequalities != "none" and bool(rng.random() < 0.12),
            dtype=pick("float64", "float64", "float32"),
            linear_solver=pick("dense", "krylov"),
        )

    def traits(self) -> list[str]:
        """Return the traits by which results are grouped, each as ``name=value``."""
        skipped = ("seed", "sizes", "domains")
        own = [
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in asdict(self).items()
            if name not in skipped
        ]
        domains = [f"domain={name}" for name in sorted(set(self.domains))]
        return ["family=planted", *own, *domains]

    def __str__(self) -> str:
        return " ".join([*self.traits(), f"sizes={list(self.sizes)}"])
