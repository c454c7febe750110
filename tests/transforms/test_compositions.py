"""Each transform and their compositions, against the algebra of the game G."""

import warnings

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vjp, vmap

import torchgnep as tg
from tests.small_games import close, double, game_g, leaf

SOLVER = tg.AMPAL(on_failure="raise")
TWICE = tg.AMPAL(on_failure="raise", backward=tg.Implicit(order=2))
TIGHT, SLACK = [[0.5, -0.5], [-0.5, 0.5]], [[1, -0.5], [0, 0.5]]
A, CAPS = double([3, 4]), double([2, 5, 1])


class Counter(tg.Monitor):
    def __init__(self):
        self.shapes = []

    def on_end(self, solution, seconds):
        self.shapes.append(tuple(solution.status.shape))


@pytest.mark.parametrize("jacobian", [jacrev, jacfwd])
@pytest.mark.parametrize(("c", "in_a", "in_c"), [(2, TIGHT, 0.5), (5, SLACK, 0)])
def test_jacobians_of_the_point_and_the_multiplier(solve, g, jacobian, c, in_a, in_c):
    def answer(a, c):
        solution = solve(g(a, c))
        return solution.x, solution.multipliers["cap"].sum()

    point, price = jacobian(answer, (0, 1))(A, double(c))
    close(point[0], in_a)
    close(point[1], [in_c, in_c])
    close(price[1], -2 * in_c)


def test_grad_and_vjp_with_the_solution_as_aux(g):
    def first(a):
        solution = SOLVER(g(a))
        return solution.x[0], solution

    slope, solution = grad(first, has_aux=True)(A)
    close(slope, TIGHT[0])
    assert solution.converged
    assert not slope.requires_grad
    x, pull = vjp(lambda a: SOLVER(g(a, 5.0)).x, A)
    close(x, [1, 2])
    close(pull(double([1, 0]))[0], SLACK[0])
    close(pull(double([0, 1]))[0], SLACK[1])


def test_forward_mode(g):
    close(jvp(lambda a: SOLVER(g(a, 5.0)).x, (A,), (double([0, 2]),))[1], [-1, 1])
    c = leaf(2.0)
    with forward_ad.dual_level():
        x = SOLVER(g(forward_ad.make_dual(A, double([1, 0])), c)).x
        close(forward_ad.unpack_dual(x).tangent, [0.5, -0.5])
    close(torch.autograd.grad(x.sum(), c)[0], 1)


def test_vmap_is_one_solve_and_returns_a_solution(g):
    counter = Counter()
    solution = vmap(lambda c: tg.AMPAL(monitor=counter)(g(A, c)))(CAPS)
    assert counter.shapes == [(3,)]
    assert solution.converged.tolist() == [True] * 3
    close(solution.x, [[0.5, 1.5], [1, 2], [0, 1]])
    close(solution["q"].flatten(), [1.5, 2, 1])
    close(solution.multipliers["cap"].flatten(), [1, 0, 2])


def test_nested_vmaps_around_a_batch_then_backward(g):
    generator = torch.Generator().manual_seed(0)
    a = (A + torch.rand(3, 3, 2, generator=generator)).requires_grad_()
    c, counter = CAPS.clone().requires_grad_(), Counter()
    solver = tg.AMPAL(monitor=counter)
    inner = vmap(lambda a, c: solver(g(a, c)).x, (1, None))
    found = vmap(inner, (None, 0))(a, c)
    expected = SOLVER(g(a.transpose(0, 1), c[:, None, None])).x
    assert counter.shapes == [(3, 3, 3)]
    close(found, expected)
    for ours, theirs in zip(
        torch.autograd.grad(found.square().sum(), (a, c)),
        torch.autograd.grad(expected.square().sum(), (a, c)),
        strict=True,
    ):
        close(ours, theirs)


@pytest.mark.parametrize("jacobian", [jacrev, jacfwd])
def test_a_shared_tensor_has_a_derivative_for_each_sample(g, jacobian):
    def point(a, c):
        return SOLVER(g(a, c)).x

    each = double([TIGHT, SLACK, TIGHT])
    close(vmap(jacobian(point), (None, 0))(A, CAPS), each)
    close(jacobian(vmap(point, (None, 0)))(A, CAPS), each)
    close(grad(lambda a: vmap(point, (None, 0))(a, CAPS).sum())(A), each.sum((0, 1)))


def test_a_vmap_that_reaches_only_the_loss(g):
    def loss(a, target):
        return (TWICE(g(a, 5.0)).x - target).square().sum() / 2

    targets, J = double([[1, 2], [0, 2], [1, 0]]), double(SLACK)
    close(vmap(grad(loss), (None, 0))(A, targets), (double([1, 2]) - targets) @ J)
    close(vmap(hessian(loss), (None, 0))(A, targets), (J.T @ J).expand(3, 2, 2))


def root(solver, a):
    """Solve x**3 = a[0] * a[1]."""
    player = tg.Player(
        (), lambda x: x["x"] ** 4 / 4 - a[0] * a[1] * x["x"], tg.Box(0.1, 10)
    )
    return solver(tg.Game({"x": player}))["x"]


@pytest.mark.parametrize("outer", [jacrev, jacfwd])
@pytest.mark.parametrize("inner", [jacrev, jacfwd])
def test_second_derivatives_need_the_second_order(outer, inner):
    points = double([[2, 4], [1, 3]])
    found = vmap(outer(inner(lambda a: root(TWICE, a))))(points)
    close(found, vmap(hessian(lambda a: (a[0] * a[1]) ** (1 / 3)))(points), 1e-6)
    with pytest.raises(RuntimeError, match=r"Implicit\(order=2\)"):
        outer(inner(lambda a: root(SOLVER, a)))(points[0])


def test_a_third_derivative_is_refused():
    with pytest.raises(RuntimeError, match="higher order"):
        jacfwd(hessian(lambda a: root(TWICE, a)))(A)


def test_finite_differences_of_a_vmapped_solve():
    solver = tg.AMPAL(tol=1e-12, backward=tg.Implicit(order=2))
    roots, points = vmap(lambda a: root(solver, a)), leaf([[2, 4], [1, 3]])
    assert gradcheck(roots, points, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(roots, points, fast_mode=True)


def test_unrolled_steps():
    solver = tg.AMPAL(backward=tg.Unrolled(150))
    for jacobian in (jacrev, jacfwd):
        close(jacobian(lambda a: solver(game_g(a, 5.0)).x)(A), SLACK, 1e-4)


class Market(nn.Module):
    """Its callbacks run a module, whose parameters ``functional_call`` swaps."""

    def __init__(self):
        super().__init__()
        self.margins = nn.Linear(3, 2)
        self.taste = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1, False))
        self.cap = nn.Parameter(torch.tensor(1.5))

    def forward(self, features):
        margins = self.margins(features) + 2

        def cost(x):
            own = x["firms"]
            price = margins[..., None] - x.total("firms")
            return (0.1 * self.taste(own) - own * price)[..., 0]

        cap = tg.Inequality(lambda x: x["firms"].sum((-1, -2)) - self.cap)
        firms = tg.Population(2, 1, cost, tg.Box(0))
        return tg.Game({"firms": firms}, {"cap": cap}, batch_shape=features.shape[:-1])


@pytest.mark.parametrize(
    ("dtype", "atol"), [(torch.float64, 1e-7), (torch.float32, 1e-3)]
)
def test_per_sample_gradients_of_a_model(dtype, atol):
    torch.manual_seed(0)
    counter = Counter()
    layer = tg.EquilibriumLayer(Market(), tg.AMPAL(monitor=counter))
    model = nn.Sequential(nn.Linear(3, 3), layer).to(dtype)
    features, targets = torch.randn(4, 3).to(dtype) * 2, torch.rand(4, 2).to(dtype)
    # Not the module's own values, so that reading those later would show.
    weights = {name: 1.1 * p.detach() for name, p in model.named_parameters()}

    def loss(weights, row, target):
        return (functional_call(model, weights, row[None]) - target).square().sum()

    found = vmap(grad(loss), (None, 0, 0))(weights, features, targets)
    assert counter.shapes == [(4, 1)]
    model.load_state_dict(weights)
    for k in range(4):
        model.zero_grad()
        (model(features[k]) - targets[k]).square().sum().backward()
        for name, parameter in model.named_parameters():
            close(found[name][k], parameter.grad, atol)


def test_backward_through_gradients_that_torch_func_took():
    a = leaf([2, 4])
    grad(lambda a: root(TWICE, a))(a)[0].backward()
    close(a.grad, hessian(lambda a: (a[0] * a[1]) ** (1 / 3))(a)[0].detach(), 1e-6)


@pytest.mark.parametrize("jacobian", [jacrev, jacfwd])
def test_a_failed_sample_is_reported_and_harms_no_other(g, jacobian):
    def point(a, c):
        solution = tg.AMPAL()(g(a, c))
        return solution.x, solution.status

    caps = double([2, torch.nan, 5])
    with pytest.warns(tg.SolveWarning, match="NON_FINITE, sample 1"):
        slopes, status = vmap(jacobian(point, has_aux=True), (None, 0))(A, caps)
    assert status.tolist() == [0, tg.Status.NON_FINITE, 0]
    close(slopes, [TIGHT, [[0, 0], [0, 0]], SLACK])
    with pytest.raises(tg.SolveError, match="sample 1"):
        vmap(lambda c: SOLVER(g(A, c)).x)(caps)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_a_graph(g, mode):
    with mode():
        x = vmap(lambda c: SOLVER(g(leaf([3, 4]), c)).x)(CAPS)
    assert not x.requires_grad
    close(x[1], [1, 2])
    with torch.no_grad():
        close(jacfwd(lambda a: SOLVER(g(a)).x)(A), TIGHT)
        close(jacrev(lambda a: SOLVER(g(a)).x)(A), TIGHT)


class Model(nn.Module):
    def forward(self, a):
        return SOLVER(tg.QuadraticGame(torch.eye(2), a, [1, 1], tg.Box(a - 9))).x


@pytest.mark.parametrize(
    "record",
    [
        lambda a: torch.export.export(Model(), (a,)),
        lambda a: torch.export.export(Model(), (a,), strict=True),
        lambda a: torch.jit.trace(Model(), a),
        lambda a: torch.func.linearize(Model(), a),
        lambda a: torch.func.functionalize(Model())(a),
    ],
    ids=["export", "strict export", "trace", "linearize", "functionalize"],
)
def test_tracers_are_refused(record, request):
    if "strict" in request.node.name and torch.__version__ < "2.10":
        pytest.skip("an old torch.export gives up before it reaches the solve")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(RuntimeError, match="parts of the model around the solver"):
            record(torch.ones(2))
