"""The first-order test: is each force balanced, and each row met?

It is a componentwise backward error (Oettli and Prager, 1964). An entry passes if what
is left of it is at most ``tol`` times the terms that make up that entry, at this point.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.judge.terms import Terms
from torchgnep.linalg.batched import largest
from torchgnep.linalg.matrices import take
from torchgnep.problem.precision import negligible
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.set_rows import Orthant

# Each probe can only raise the bounds on the terms, so they end once the test passes.
_PROBES = 8
# The rounding error of a sum, in units of eps times its terms.
_ROUNDING = 4.0
# Multipliers that cancel each other may loosen the test by at most this factor.
_MAX_CANCELLATION = 100.0
# So may an offset that all entries of a simplex have in common.
_MAX_OFFSET = 30.0


@dataclass
class Balance:
    """What the test found.

    Attributes:
        residuals: (B, 3), feasibility, optimality and complementarity.
        force: (B, n), what is left after the rows and the sets have pushed back.
        allowed: (B, n), the most that may be left.
        row_allowed: (B, m), the same of the rows.
        pinned: (B, n), the variables that a force holds against a bound.
        tight: (B, m), the rows that are met with no room to spare.
        prices: (B, k), the multipliers of the built-in sets.
    """

    residuals: Tensor
    force: Tensor
    allowed: Tensor
    row_allowed: Tensor
    pinned: Tensor
    tight: Tensor
    prices: Tensor


def first_order(terms: Terms, tol: float, wanted: Tensor) -> Balance:
    """Test the point of ``terms``. Only the samples in ``wanted``, (B, 1), matter."""
    problem, x, multipliers = terms.problem, terms.x.abs(), terms.multipliers.abs()
    eps = torch.finfo(problem.template.dtype).eps
    own = pulls = dust = torch.zeros_like(x)
    rows = row_dust = torch.zeros_like(multipliers)
    spread, blur = terms.spread_in_simplices(), problem.blur_of_powers(x)
    for probe in range(2 if problem.is_affine else _PROBES):
        own, rows = map(torch.maximum, (own, rows), terms.of_variables(x, probe))
        if problem.m:
            pulls = torch.maximum(pulls, terms.of_multipliers(multipliers, probe))
        if probe:  # Entries that are zero but for rounding count in full.
            found = _dust(terms, probe)
            dust, row_dust = map(torch.maximum, (dust, row_dust), found)
            if problem.m:  # So does a whole row, if all its terms are that small.
                floor = terms.of_variables(negligible(x).expand_as(x), probe)[1]
                row_dust = torch.where(
                    rows + terms.rows.abs() <= floor, floor, row_dust
                )
        size = own + terms.own_force.abs().nan_to_num_(0, 0)
        most = tol * size.amax(-1, keepdim=True)
        allowed = tol * size + torch.minimum(tol * pulls + dust, most)
        allowed += torch.minimum(_ROUNDING * eps * pulls, _MAX_CANCELLATION * most)
        if spread is not None:  # What a simplex absorbs may only add rounding error.
            relevant = _MAX_OFFSET * tol * spread + _ROUNDING * eps * (size + pulls)
            allowed = torch.minimum(allowed, relevant + dust)
        if blur is not None:
            allowed += terms.of_variables(blur[0], probe)[0] * blur[1]
        balance = _weigh(terms, allowed, tol * rows + row_dust, tol)
        if not (wanted & (balance.residuals > tol)).any():
            return balance
    if problem.is_affine:
        return balance
    errors = terms.rounding_error(tol)
    allowed = allowed + _ROUNDING * errors[0]
    row_allowed = tol * rows + row_dust + _ROUNDING * errors[1]
    return _weigh(terms, allowed, row_allowed, tol)


def _dust(terms: Terms, probe: int) -> tuple[Tensor, Tensor]:
    """Return twice what negligible variables and multipliers add to forces and rows."""
    x, multipliers = terms.x.abs(), terms.multipliers.abs()
    forces, rows = torch.zeros_like(x), torch.zeros_like(multipliers)
    if (x := x * (x <= negligible(x))).any():
        forces, rows = terms.of_variables(x, probe)
    if (multipliers := multipliers * (multipliers <= negligible(multipliers))).any():
        forces = forces + terms.of_multipliers(multipliers, probe)
    return 2 * forces, 2 * rows


def _weigh(terms: Terms, allowed: Tensor, row_allowed: Tensor, tol: float) -> Balance:
    """Compare what is left of each force and each row with what is allowed."""
    problem = terms.problem
    region = terms.problem.region
    x = terms.x
    force = terms.force
    violation = complementarity = torch.zeros_like(x[:, :1])
    tight = (terms.rows >= -row_allowed) & (terms.rows > -MAX_SLACK)
    if problem.m:
        unpaid = problem.rows.unpaid(terms.rows, terms.multipliers)
        violation = _ratio(unpaid.clamp(min=problem.rows.floor), row_allowed)
        # A row with room to spare may exert no force that matters.
        if (stray := terms.multipliers * (~tight & (problem.rows.floor == 0))).any():
            complementarity = _ratio(terms.pull(stray), allowed)

    if region.temperature is not None:
        tiny = torch.finfo(problem.template.dtype).tiny
        logs = x.masked_fill(region.temperature == 0, 1).clamp(min=tiny).log()
        force = force + region.temperature * logs
        allowed = allowed + tol * region.temperature
    lower, upper = region.bounds()
    near = tol * x.abs() + negligible(x)
    if region.rows is None:
        at_lower, at_upper, prices = x - lower <= near, upper - x <= near, x[:, :0]
    else:
        around = region.rows.orthant(x, force, lower, upper, near)
        at_lower, at_upper = around.at_lower, around.at_upper
        force, allowed, prices = _with_sets(terms, force, allowed, around, tol)
    absorbed = (at_lower & (force > 0)) | (at_upper & (force < 0))
    left = force.masked_fill(absorbed, 0)
    if region.custom:
        left = _with_custom(terms, left, allowed, tol)
    residuals = torch.cat([violation, _ratio(left, allowed), complementarity], -1)
    pinned = (absorbed & (force.abs() > allowed)) | (lower == upper)
    return Balance(tol * residuals, force, allowed, row_allowed, pinned, tight, prices)


def _ratio(left: Tensor, allowed: Tensor) -> Tensor:
    """Return the largest ``|left| / allowed``, (B, 1); at most 1 / eps, or NaN."""
    size = left.abs()
    least = torch.finfo(left.dtype).eps * size + torch.finfo(left.dtype).tiny
    return largest(size / torch.maximum(allowed, least))


def _with_sets(
    terms: Terms, force: Tensor, allowed: Tensor, around: Orthant, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Let each simplex, budget and ball push back as well as it can.

    Its multiplier is fitted to its free entries, and is as certain as the most certain
    of them. Entries that it holds on a bound, however large their force, have no say.
    """
    sets, x = terms.problem.region.rows, terms.x
    assert sets is not None
    A, (rows, columns) = around.normals, (sets.pattern.rows, sets.pattern.columns)
    is_held = around.at_lower | around.at_upper
    info = torch.finfo(x.dtype)
    doubt = take(allowed.masked_fill(is_held, info.max), columns).clamp_(min=info.tiny)
    least = doubt.new_full((len(x), len(sets)), info.max)
    least.scatter_reduce_(1, rows.expand_as(doubt), doubt, "amin")
    weights = torch.zeros_like(x).index_copy_(
        1, columns, (take(least, rows) / doubt).square_()
    )
    prices, mass = sets.fitted_prices(around, force, weights.masked_fill_(is_held, 0))
    is_tight = sets.is_tight(x, tol)
    prices = prices.clamp_(min=sets.floor).masked_fill_(~is_tight, 0)
    doubt = (least * mass.rsqrt()).masked_fill_((mass == 0) | ~is_tight, 0)
    sizes = A.with_values(A.values.abs())
    spread = sizes.transposed(doubt + tol * prices.abs() * (sets.floor == 0))
    return force + A.transposed(prices), allowed + spread, prices


def _with_custom(terms: Terms, left: Tensor, allowed: Tensor, tol: float) -> Tensor:
    """Take from ``left`` what the custom domains absorb.

    At a solution, x = P(x - t force) for every step t. It is tested with the steps that
    suit the largest and the smallest terms, since either may hide an error of the
    other.
    """
    problem, left = terms.problem, left.clone()
    dtype, eps = problem.template.dtype, torch.finfo(problem.template.dtype).eps
    for name in problem.region.custom:
        shape = problem.layout.full_shape(name)
        members = (problem.batch, *(problem.game.players[name]._members or (1,)), -1)
        x, force, doubt = (
            v[:, problem.layout.slices[name]].reshape(members)
            for v in (terms.x, left, allowed)
        )
        extent = largest(x).masked_fill_(largest(x) == 0, 1)
        sizes = torch.maximum(doubt / tol, force.abs()).flatten(1)
        smallest = sizes.masked_fill(sizes == 0, torch.inf).amin(-1)
        worst = torch.zeros_like(x)
        for size in (sizes.amax(-1), smallest):
            step = (
                (extent.amax((1, 2)) / size)
                .nan_to_num_(1, 1)
                .clamp_(min=eps**4, max=eps**-4)
            )
            ones = (1,) * len(problem.layout.shapes[name])
            stride = step.reshape(problem.layout.batch_shape + ones)
            u = x - step[:, None, None] * force
            nudge = (
                step[:, None, None]
                * doubt
                * problem.noise(0, x[0].numel()).view_as(x[0])
            )
            moved, nudged = (
                problem.callbacks.prox(
                    name, v.reshape(shape).to(dtype), stride.to(dtype)
                ).reshape(members)
                for v in (u, u + nudge)
            )
            room = tol * extent + largest(nudged - moved) + _ROUNDING * eps * u.abs()
            worst = torch.maximum(worst, (moved - x).abs() / room)
        least = torch.finfo(x.dtype).tiny
        left[:, problem.layout.slices[name]] = (worst * doubt.clamp(min=least)).flatten(
            1
        )
    return left
