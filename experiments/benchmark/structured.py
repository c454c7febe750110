"""The table of structured games: our time as a multiple of a specialised solver's."""

import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.families.base import Family
from experiments.benchmark.families.bimatrix import (
    FACTORISATIONS,
    Bimatrix,
    LogitBimatrix,
)
from experiments.benchmark.families.convex import Charging, MeanField, Safety, Transport
from experiments.benchmark.families.crossing import Crossing
from experiments.benchmark.families.layer import Layer
from experiments.benchmark.families.programs import Program, clarabel
from experiments.benchmark.timing import (
    Measurement,
    Run,
    megabytes,
    milliseconds,
    race,
    two_digits,
)
from experiments.benchmark.workloads import Draw

_UNIT = f"{FACTORISATIONS} batched LUs"
# Added to both times of a program, so that the tiniest do not rule the mean.
_SHIFT_SECONDS = 0.01
_PROGRAM_TOLERANCE, _LEAST_RIGHT_PROGRAMS = 1e-5, 0.95

# By name: how to draw the games, and a peer or the workload of a tenth of the size.
FAMILIES: dict[str, tuple[Callable[[Draw], Family], str]] = {
    "layer-12x1": (partial(Layer.draw, size=12, batch=1), "Moreau"),
    "layer-12x32": (partial(Layer.draw, size=12, batch=32), "Moreau"),
    "layer-50x256": (partial(Layer.draw, size=50, batch=256), "Moreau"),
    "transport": (Transport.draw, "HiGHS"),
    "safety-matrices": (partial(Safety.draw, as_callbacks=False), "DAQP"),
    "safety-callbacks": (partial(Safety.draw, as_callbacks=True), "DAQP"),
    "charging": (Charging.draw, "Clarabel"),
    "mean-field": (MeanField.draw, "Clarabel"),
    "crossing-10": (partial(Crossing.draw, horizon=10), "IPOPT"),
    "crossing-40": (partial(Crossing.draw, horizon=40), "IPOPT"),
    "bimatrix": (Bimatrix.draw, _UNIT),
    "bimatrix-logit": (LogitBimatrix.draw, _UNIT),
    "charging-10000": (partial(Charging.draw, cars=10_000), "charging"),
    "crossing-100": (partial(Crossing.draw, horizon=100), "crossing-10"),
    "crossing-400": (partial(Crossing.draw, horizon=400), "crossing-40"),
}
COLUMNS = (
    "Workload",
    "Peer",
    "Our time over the peer's",
    "Ours, ms",
    "Ours, MB",
    "Peer, MB",
    "Solved",
    "Right",
)


@dataclass(frozen=True)
class Result:
    """One row of the table. ``enough`` tells whether enough samples are right."""

    name: str
    rival: str
    ratio: float
    measurements: tuple[Measurement, ...]
    solved: Tensor
    right: Tensor
    enough: bool

    def cells(self) -> list[str]:
        """Return the row's text, in the order of ``COLUMNS``."""
        figures = [milliseconds(m.seconds) for m in self.measurements[:1]]
        figures += [megabytes(m.peak_bytes) for m in self.measurements]
        counts = [f"{int(v.sum())} of {v.numel()}" for v in (self.solved, self.right)]
        return [
            self.name,
            self.rival,
            two_digits(self.ratio),
            *(figures or [""] * 3),
            *counts,
        ]


def family(
    name: str, solver: tg.AMPAL, dtype: torch.dtype, seed: int, turns: int
) -> Result:
    """Race a training step against the peer, or against the step at a tenth the size.

    The peer always works in float64.
    """
    draw, rival = FAMILIES[name]
    games = draw(Draw(seed))
    peer, step = games.peer(), partial(games.to(dtype).step, solver)
    if rival in FAMILIES:
        smaller = FAMILIES[rival][0](Draw(seed)).to(dtype)
        solution, own, other = _race(step, lambda: smaller.step(solver).x, turns)
        theirs = peer()
        assert isinstance(theirs, Tensor)
    else:
        solution, own, other = _race(step, peer, turns)
        theirs = other.answer
    right, ratio = games.right(solution, theirs), own.seconds / other.seconds
    enough = float(right.double().mean()) >= games.least_right
    return Result(name, rival, ratio, (own, other), solution.converged, right, enough)


def programs(
    named: Mapping[str, Program], solver: tg.AMPAL, turns: int
) -> Iterator[Result]:
    """Yield a row for each program, forward only, and then their geometric mean."""
    results = []
    for name, program in named.items():
        results.append(_program(name, program, solver, turns))
        yield results[-1]
    ratio = statistics.geometric_mean(
        (own.seconds + _SHIFT_SECONDS) / (other.seconds + _SHIFT_SECONDS)
        for own, other in (result.measurements for result in results)
    )
    solved = torch.stack([result.solved for result in results])
    right = torch.stack([result.right for result in results])
    enough = float(right.double().mean()) >= _LEAST_RIGHT_PROGRAMS
    yield Result("programs", "Clarabel", ratio, (), solved, right, enough)


def _program(name: str, program: Program, solver: tg.AMPAL, turns: int) -> Result:
    M = torch.from_numpy(program.P.toarray())
    peer = clarabel([program])
    solution, own, other = _race(lambda: solver(program.game(M)), peer, turns)
    error = program.error(solution.x.numpy(), other.answer[0].numpy())
    solved, ratio = solution.converged, own.seconds / other.seconds
    right = solved & (error <= _PROGRAM_TOLERANCE)
    # A single program may fail, but may not be wrongly solved.
    enough = bool(right == solved)
    return Result(name, "Clarabel", ratio, (own, other), solved, right, enough)


def _race(
    step: Callable[[], tg.Solution], rival: Run, turns: int
) -> tuple[tg.Solution, Measurement, Measurement]:
    """Return our first solution, and both measurements."""
    first: dict[str, tg.Solution] = {}

    def ours() -> Tensor:
        return first.setdefault("solution", step()).x

    own, other = race({"ours": ours, "theirs": rival}, turns).values()
    return first["solution"], own, other
