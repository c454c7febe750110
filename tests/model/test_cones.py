"""The cones, against algebra and against programs with planted solutions."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchgnep as tg
from tests.draws import DTYPES, random
from tests.small_games import close, derivative, double, leaf

CONES = {"second-order": tg.SecondOrderCone(), "semidefinite": tg.SemidefiniteCone()}


def least_eigenvalue(cone, x):
    if isinstance(cone, tg.SemidefiniteCone):
        return torch.linalg.eigvalsh(x).amin()
    return (x[..., 0] - x[..., 1:].norm(dim=-1)).amin()


def nearest(target, cone, dims=2):
    def cost(x):
        return (x["x"] - target).square().flatten(-dims).sum(-1) / 2

    player = tg.Player(target.shape[-dims:], cost, cone)
    return tg.Game({"x": player}, batch_shape=target.shape[:-dims])


@pytest.mark.parametrize("cone", CONES.values(), ids=CONES)
@pytest.mark.parametrize("size", [1, 2, 6])
def test_a_projection_splits_a_point_as_moreau_says(cone, size):
    u = random(50, size, size)
    u = u + u.mT
    plus, minus = cone.project(u), cone.project(-u)
    close(plus - minus, u)
    close((plus * minus).sum((-1, -2)), torch.zeros(50))
    assert min(least_eigenvalue(cone, x) for x in (plus, minus)) > -1e-12


@pytest.mark.parametrize("values", [(1, 1, 1), (2, 2, -1)])
def test_repeated_eigenvalues_have_two_derivatives(values):
    Q = torch.linalg.qr(random(3, 3))[0]
    u = (Q @ double(values).diag() @ Q.T).requires_grad_()
    solver = tg.AMPAL(backward=tg.Implicit(order=2))
    for function in (
        tg.SemidefiniteCone().project,
        lambda u: solver(nearest(u, tg.SemidefiniteCone())).x,
    ):
        assert gradcheck(function, u, fast_mode=True)
        assert gradgradcheck(function, u, fast_mode=True)


def test_at_the_identity_the_derivative_takes_the_symmetric_part(solve):
    eye = torch.eye(2).double()
    slope = derivative(
        lambda u: solve(nearest(u, tg.SemidefiniteCone()))["x"], eye.tolist()
    )
    unit = torch.eye(4).double().view(2, 2, 2, 2)
    close(slope, (unit + unit.mT) / 2)


def test_a_quadratic_game_in_second_order_cones_has_two_derivatives():
    M = random(6, 6) / 4 + torch.eye(6)
    # On the surface; on the axis and at the apex.
    q = leaf([[-1, 2, 0.5, 0.3, -1, 1], [-5, 0, 0, 9, 0.1, 0]])
    solver = tg.AMPAL(backward=tg.Implicit(order=2))

    def x(q):
        return solver(tg.QuadraticGame(M, q, [3, 3], tg.SecondOrderCone())).x

    assert gradcheck(x, q, fast_mode=True)
    assert gradgradcheck(x, q, fast_mode=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("cone", CONES.values(), ids=CONES)
@pytest.mark.parametrize(("count", "scale"), [(3, 1.0), (6, 1e3), (11, 1.0)])
def test_linear_programs_reach_their_planted_value(cone, dtype, count, scale):
    """Few equalities leave many solutions, and many leave many multipliers."""
    u, A = random(6, 4, 4), random(6, count, 4, 4, seed=1)
    u, A = u + u.mT, A + A.mT
    u[3:, 0] = u[3:, :, 0] = 0  # Neither x nor its price is positive there.
    A[:, 0] = cone.project(torch.eye(4)) if cone is CONES["semidefinite"] else 0
    A[:, 0, :, 0] += cone is CONES["second-order"]
    x = scale * cone.project(u)
    c = cone.project(-u) + (random(6, count, 1, 1, seed=2) * A).sum(1)
    A, b, c_rounded = (v.to(dtype) for v in (A, (A * x[:, None]).sum((2, 3)), c))
    player = tg.Player((4, 4), lambda x: (c_rounded * x["x"]).sum((-1, -2)), cone)
    rows = {"planted": tg.LinearEquality(A.flatten(2), b)}
    solution = tg.AMPAL()(tg.Game({"x": player}, rows, batch_shape=6))
    found = solution["x"].double()
    close((c * (found - x)).sum((1, 2)) / scale, torch.zeros(6), atol=2e-3)
    assert least_eigenvalue(cone, found) > -1e-5 * scale
    assert solution.stats.newton_steps.median() <= 40


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_theta_number_of_the_pentagon_is_the_root_of_5(dtype):
    ring = torch.arange(5)
    rows = {
        "trace": tg.Equality(lambda x: x["x"].trace() - 1),
        "edges": tg.Equality(lambda x: x["x"][ring, (ring + 1) % 5]),
    }
    player = tg.Player((5, 5), lambda x: -x["x"].sum(), tg.SemidefiniteCone())
    game = tg.Game({"x": player}, rows, dtype=dtype)
    close(tg.AMPAL()(game).x.sum(), math.sqrt(5), atol=1e-4)
    regret = tg.verify(game, {"x": torch.eye(5) / 5}, starts=1).max_regret
    close(regret, math.sqrt(5) - 1, atol=1e-4)


@pytest.mark.parametrize("cone", CONES.values(), ids=CONES)
def test_members_have_a_cone_each_and_a_broken_sample_harms_no_other(cone):
    targets = random(3, 5, 3, 3)
    targets[1, 0, 0, 0] = math.nan

    def cost(x):
        return (x["x"] - targets).square().sum((-1, -2))

    game = tg.Game({"x": tg.Population(5, (3, 3), cost, cone)}, batch_shape=3)
    solution = tg.AMPAL(on_failure="ignore")(game)
    assert solution.converged.tolist() == [True, False, True]
    close(solution["x"][::2], cone.project(targets[::2]))


@pytest.mark.parametrize(
    ("cone", "shape", "message"),
    [
        (tg.SecondOrderCone(), (), "is a scalar"),
        (tg.SemidefiniteCone(), (4,), "square matrices"),
        (tg.SemidefiniteCone(), (2, 3), "square matrices"),
    ],
)
def test_a_wrong_shape_is_refused(cone, shape, message):
    with pytest.raises(ValueError, match=message):
        tg.Game({"x": tg.Player(shape, lambda x: x["x"].sum(), cone)})
