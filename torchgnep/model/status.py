"""How a solve ended, and what to do about it."""

from enum import IntEnum

from torch import Tensor

_SAMPLES_SHOWN = 8
# In place of a status, while a sample has not ended.
RUNNING = -1


class Status(IntEnum):
    """How the solve of one sample ended. A failed sample has zero gradient.

    Attributes:
        SOLVED: The returned point is an equilibrium, at least among points nearby.
        ITERATION_LIMIT: The iterations ran out, or progress stalled.
        INFEASIBLE: A certificate shows that no point meets all constraints.
        DIVERGED: The iterates grew without bound.
        NON_FINITE: A callback or the data gave NaN or infinity.
        TIME_LIMIT: The solver's ``time_limit`` was reached.
        SADDLE: All forces balance, but a player with a cost can still descend, and
            the solver could not get away.
        APPROXIMATE: A fixed number of steps was taken, and no claim is made. Such a
            sample has a gradient, and its ``residuals`` tell what is left.
    """

    SOLVED = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    DIVERGED = 3
    NON_FINITE = 4
    TIME_LIMIT = 5
    SADDLE = 6
    APPROXIMATE = 7


def is_answer(status: Tensor) -> Tensor:
    """Tell where a sample has not failed, and so has a gradient and is a start."""
    return (status == Status.SOLVED) | (status == Status.APPROXIMATE)


class SolveWarning(RuntimeWarning):
    """Some samples were not solved, or their gradient is not exact."""


class SolveError(RuntimeError):
    """What ``on_failure="raise"`` raises in place of a ``SolveWarning``."""


_ADVICE = {
    Status.INFEASIBLE: (
        "no point meets all constraints and domains. Relax a constraint, or keep "
        "learned limits in a feasible range"
    ),
    Status.DIVERGED: (
        "the iterates grew without bound, so there may be no equilibrium. Bound the "
        "domains, and check each cost's sign: everyone minimises"
    ),
    Status.NON_FINITE: (
        "a cost, a constraint or the data gave NaN or infinity. Check the inputs, or "
        "pass a start at which all is defined. A NaN among the inputs can still reach "
        "the gradients of tensors that samples share"
    ),
    Status.TIME_LIMIT: (
        "the time ran out. Raise time_limit, pass a start, or take AMPAL.fixed(steps) "
        "for an approximate answer at a fixed price"
    ),
    Status.SADDLE: (
        "the forces balance, but a player can lower its cost, and no better point was "
        "found. Pass another start, or make that cost convex"
    ),
}


def name_samples(mask: Tensor) -> str:
    """Name the samples where ``mask``, of the batch's shape, is true."""
    if mask.dim() == 0:
        return "the game"
    found = mask.nonzero()
    shown = [
        str(index[0] if len(index) == 1 else tuple(index))
        for index in found[:_SAMPLES_SHOWN].tolist()
    ]
    rest = len(found) - len(shown)
    label = "sample" if len(found) == 1 else "samples"
    return f"{label} {', '.join(shown)}" + (f" and {rest} more" if rest else "")


def describe_failures(
    status: Tensor, causes: list[tuple[Tensor, str]], conflict: str = ""
) -> str:
    """Say which samples failed, why, and what to try.

    ``causes`` sorts those with ``ITERATION_LIMIT``: each has a mask and its advice.
    ``conflict`` is a sentence on those that are ``INFEASIBLE``.
    """
    failed = int((~is_answer(status)).sum())
    lines = [f"{failed} of {status.numel()} games not solved; their gradient is zero."]
    for mask, advice in causes:
        lines.append(
            f"ITERATION_LIMIT, {name_samples(mask.reshape(status.shape))}: {advice}."
        )
    for kind, advice in _ADVICE.items():
        if (status == kind).any():
            lines.append(f"{kind.name}, {name_samples(status == kind)}: {advice}.")
            lines[-1] += f" {conflict}" * bool(conflict and kind == Status.INFEASIBLE)
    return "\n".join(lines)
