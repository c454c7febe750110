"""Every place where a game holds a tensor, against ordinary solves one by one."""

from functools import cache

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import torchgnep as tg
from tests.small_games import Disc, alone, close, double, game_g, leaf

SOLVER = tg.AMPAL(on_failure="raise", tol=1e-11)
# All sizes are 3, as is the number of samples, so that a misplaced axis would fit.
TARGETS = double([[0.9, 0.4, -0.3], [0.1, 1.3, 0.7], [1.5, 0.2, 1.1]])
M = double([[2, 1, 0], [-1, 2, 0.5], [0, -0.5, 1]])
LISTED_M = M.tolist()
LINE = nn.Linear(3, 1).double()


def nearest(domain=None, constraints=None, targets=TARGETS):
    """Three members, who each move towards their own target."""
    members = tg.Population(
        3, 3, lambda x: (x["u"] - targets).square().sum(-1) / 2, domain
    )
    return tg.Game({"u": members}, constraints, batch_shape=targets.shape[:-2])


def quadratic(matrix=M, q=-TARGETS[2], domain=None, **constraints):
    return tg.QuadraticGame(matrix, q, [1, 2], domain, constraints)


def totals(t):
    def cost(x):
        return (x["u"] * (x["u"] + x.total("u", t) / 4 - TARGETS)).sum(-1)

    return tg.Game({"u": tg.Population(3, 3, cost)})


def single(cost=None, **options):
    return tg.Game({"u": tg.Player(3, cost, **options)}, dtype=torch.float64)


class Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a, b):
        return a * b

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx, da, db):
        return da * ctx.saved_tensors[1] + db * ctx.saved_tensors[0]

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[1], gradient * ctx.saved_tensors[0]


def potential(u, t):
    return (u.exp() - t * u).sum()


def ridge_regression(t):
    inputs = TARGETS * t

    def cost(x):
        errors = x.call("net", inputs.expand(2, 3, 3))[..., 0] - TARGETS[:2]
        return errors.square().sum(-1) + x["net"].square().sum(-1)

    rows = inputs[:2]

    def penalty(x):
        return cost(x) + x.call("net", rows)[..., 0].square()

    return tg.Game({"net": tg.Network(LINE, penalty)}, batch_shape=2)


def lazy(t):
    squares = cache(lambda: t.square())
    return single(lambda x: (x["u"] - squares()).square().sum(), domain=tg.Box(0))


def with_absent(t, domain=None):
    """The member with the least t is absent, and its data is NaN."""
    mask = t > t.min()
    padded = (TARGETS * t).where(mask[:, None], torch.nan)

    def cost(x):
        return (x["u"] * (x["u"] + x.total("u") / 4 - padded)).sum(-1)

    budget = tg.Inequality(lambda x: x["u"].sum(-1) - t * 0.4, members="u")
    members = tg.Population(3, 3, cost, domain, mask=mask)
    return tg.Game({"u": members}, {} if domain else {"budget": budget})


def limited(t, **options):
    limit = tg.Inequality(lambda x: x["u"].sum(-2) - t, **options)
    return nearest(None, {"limit": limit}, TARGETS.expand(3, 3, 3))


GAMES = {
    "M": lambda t: quadratic(M + t.diag()),
    "batched q": lambda t: quadratic(M + t.diag(), -TARGETS),
    "sparse M": lambda t: quadratic(M.to_sparse(), t),
    "A": lambda t: quadratic(row=tg.LinearEquality(t[None], [1.0])),
    "scalar b": lambda t: quadratic(row=tg.LinearInequality(M[:2], t[0] - 1)),
    "weights": lambda t: quadratic(
        row=tg.LinearInequality([[1, 1, 1]], 0.1, weights={"0": t[0]})
    ),
    "box": lambda t: quadratic(q=-TARGETS, domain=tg.Box([0, 0, 0], t / 2)),
    "listed bounds": lambda t: nearest(tg.Box([t[0], 0, t[2]])),
    "simplex": lambda t: nearest(tg.Simplex(t)),
    "kept axis": lambda t: nearest(tg.Budget(t[:, None])),
    "shared kept axis": lambda t: nearest(
        tg.Simplex([[1], [2], [3]]), None, TARGETS * t
    ),
    "ball": lambda t: nearest(tg.Ball(t[0], t / 4)),
    "logit": lambda t: nearest(tg.LogitSimplex(t), None, TARGETS.expand(3, 3, 3)),
    "own domain": lambda t: nearest(Disc(t[1])),
    "curved": lambda t: nearest(
        None, {"power": tg.Inequality(lambda x: x["u"].square().sum(-2) - t)}
    ),
    "totals": totals,
    "returned as it is": lambda t: single(gradient=lambda x: t, domain=tg.Ball(1)),
    "own Function": lambda t: single(
        lambda x: (x["u"].exp() - Product.apply(t, x["u"])).sum()
    ),
    "own transform": lambda t: single(gradient=lambda x: grad(potential)(x["u"], t)),
    "own gradient in the data": lambda t: single(
        gradient=lambda x: t.exp() * x["u"] - 2 - grad(potential)(t, x["u"])
    ),
    "kept after the first call": lazy,
    "capped": lambda t: nearest(tg.CappedSimplex(t + 0.5, t)),
    "allowed": lambda t: nearest(tg.Simplex(t, allowed=t > t.min())),
    "absent": with_absent,
    "absent, logit": lambda t: with_absent(t, tg.LogitSimplex(t, allowed=t < t.max())),
    "forbidden": lambda t: tg.QuadraticGame(
        LISTED_M, -t, [3], tg.Simplex(allowed=t > t.min())
    ),
    "soft": lambda t: limited(t, soft=t / 3),
    "soft matrix": lambda t: quadratic(row=tg.LinearInequality(M, 0, soft=t / 9)),
    "members' weights": lambda t: limited(t, weights={"u": t[None]}),
    "samples' weights": lambda t: limited(t, weights={"u": t}),
    "not shared": lambda t: limited(t, shared=False),
    "cone": lambda t: nearest(tg.SecondOrderCone(), None, TARGETS * t),
    "semidefinite": lambda t: tg.Game(
        {
            "u": tg.Player(
                (3, 3),
                lambda x: (x["u"] - TARGETS * t).square().sum(),
                tg.SemidefiniteCone(),
            )
        }
    ),
    "kinked constraint": lambda t: nearest(
        None, {"fee": tg.Inequality(lambda x: x["u"].abs().sum(-1) - t)}
    ),
    "normal form": lambda t: tg.games.normal_form(
        [M[..., None] * t, M * t[:, None, None], M[:, None] * t], temperature=3 * t[0]
    ),
    "network": ridge_regression,
    "matrix game": lambda t: tg.games.matrix_game(M * t, temperature=t[0]),
}


def samples(seed):
    generator = torch.Generator().manual_seed(seed)
    return 0.5 + torch.rand(3, 3, generator=generator, dtype=torch.float64) / 2


@pytest.mark.parametrize(("seed", "name"), [*enumerate(GAMES)], ids=list(GAMES))
def test_vmapped_jacobians_are_those_of_ordinary_solves(seed, name):
    def answer(t):
        solution = SOLVER(GAMES[name](t))
        parts = [solution.x, *solution.multipliers.values()]
        flat = torch.cat([part.flatten() for part in parts])
        value = flat @ torch.arange(1.0, 1 + len(flat)).sin().double()
        return value, value

    points = samples(seed)
    slopes, values = vmap(grad(answer, has_aux=True))(points)
    expected = answer(t := points[1].clone().requires_grad_())[0]
    close(values[1], expected.detach())
    close(slopes[1], torch.autograd.grad(expected, t)[0])
    value, slope, _ = jvp(answer, (points[2],), (TARGETS[0],), has_aux=True)
    close(value, values[2])
    close(slope, slopes[2] @ TARGETS[0])
    assert slopes.any()


@pytest.mark.parametrize("form", [lambda t: t, lambda t: {"u": t}, list])
def test_each_sample_has_its_own_start(form):
    wells = single(lambda x: (x["u"].square() - 1).square().sum(-1))
    signs = double([[1, -1, 1], [-1, -1, 1]])
    close(vmap(lambda t: tg.AMPAL()(wells, form(t)).x)(signs * 0.9), signs, 1e-4)


def test_a_vmapped_solution_is_a_warm_start(g):
    caps = double([2, 5, 1])
    cold = vmap(lambda c: SOLVER(g(None, c)))(caps)
    warm = vmap(lambda c, start: SOLVER(g(None, c), start))(caps, cold)
    close(warm.x, cold.x)
    assert not warm.stats.inner_iterations.any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t: nearest(tg.Box(t, 2)), "Box of player 'u' is empty"),
        (lambda t: nearest(tg.Simplex(2 - t)), "total is negative"),
        (lambda t: nearest(tg.Simplex(allowed=t < 2)), "allows no"),
        (lambda t: nearest(tg.Box(t.expand(2))), "does not broadcast"),
        (lambda t: single(lambda x: x["u"] * t), r"has shape \(3,\); expected \(\)"),
        (lambda t: tg.games.matrix_game(M, temperature=2 - t), "but holds -1"),
    ],
)
def test_bad_data_is_named_under_vmap(build, message):
    with pytest.raises(ValueError, match=message):
        vmap(grad(lambda t: SOLVER(build(t)).x.sum()))(double([1, 3]))


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_an_l1_fee_gives_the_soft_threshold(transform):
    def point(a, fee):
        def cost(x):
            return (x["u"] - a).square().sum() / 2 + fee * x["u"].abs().sum()

        return (SOLVER(single(cost)).x,) * 2

    each = vmap(transform(point, (0, 1), has_aux=True), (0, None))
    (in_a, in_fee), x = each(TARGETS, double(0.5))
    is_large = (TARGETS.abs() > 0.5).double()
    close(x, nn.functional.softshrink(TARGETS, 0.5))
    close(in_a, is_large.diag_embed())
    close(in_fee, -TARGETS.sign() * is_large)


def test_a_vmapped_mask_keeps_the_dtype():
    def point(mask):
        members = tg.Population(
            2, (), lambda x: (x["u"] - 2) ** 2, tg.Box(0, 1), mask=mask
        )
        return tg.AMPAL()(tg.Game({"u": members})).x

    found = vmap(point)(torch.tensor([[True, False], [True, True]]))
    assert found.dtype == torch.float32
    assert found.tolist() == [[1, 0], [1, 1]]


def test_a_solution_prints_under_vmap():
    texts = []
    vmap(lambda c: texts.append(repr(SOLVER(game_g(None, c)))) or c)(double([2, 5]))
    assert texts[0].startswith("Solution(2 SOLVED")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_weights_of_scripted_code_get_their_gradient():
    module = torch.jit.script(nn.Linear(3, 3, bias=False).double())

    def point(t):
        def cost(x):
            return (x["u"].square() / 2 - module(x["u"]) * t).sum()

        return SOLVER(tg.Game({"u": tg.Player(3, cost)})).x

    vmap(point)(TARGETS).sum().backward()
    close(module.weight.grad, TARGETS.sum(0)[:, None].expand(3, 3))


def test_a_tangent_that_cannot_be_followed_is_refused():
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="directly"):
        t = forward_ad.make_dual(TARGETS[0], TARGETS[1])
        SOLVER(single(lambda x: (x["u"].exp() - Product.apply(t, x["u"])).sum()))


def test_a_change_in_place_before_backward_is_noticed():
    a = leaf([3, 4])
    x = vmap(lambda c: SOLVER(game_g(a, c)).x)(double([2, 5]))
    with torch.no_grad():
        a += 1
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_a_textbook_solver():
    solver = tg.AMPAL.textbook(tol=1e-6)

    def point(a):
        return solver(game_g(a)).x

    points = double([[3, 4], [4, 4]])
    close(vmap(jacrev(point))(points)[1], jacobian(point, points[1]), 1e-4)


@pytest.mark.parametrize("transform", [jacrev, jacfwd])
def test_a_tensor_that_only_the_solutions_branch_reads(transform):
    def point(a):
        b = 2 * a
        return SOLVER(alone(lambda x: (x - (a if x < 1 else b)) ** 2))["x"]

    close(transform(point)(double(3)), 2)


def test_a_solve_inside_a_cost():
    inner = tg.AMPAL(backward=tg.Implicit(order=2))

    def leader(c):
        def cost(y):
            return (y - c) ** 2 + inner(alone(lambda x: (x - y) ** 2))["x"] ** 2

        return tg.AMPAL()(alone(cost))["x"]

    close(vmap(leader)(double([2, 5])), [1, 2.5])
