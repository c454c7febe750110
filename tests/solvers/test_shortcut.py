"""Dense quadratic games through the kernel, beside the general solver."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.counting import Operations
from tests.small_games import close
from torchgnep.solvers import plan

F64 = torch.float64


@pytest.fixture(autouse=True)
def handed_over(monkeypatch):
    """The sizes of the batches that reach the general solver."""
    sizes, general = [], plan.adaptive_stage

    def spy(settings, driver, task):
        sizes.append(int(task.wanted.sum()))
        return general(settings, driver, task)

    monkeypatch.delenv("TORCHGNEP_KERNEL", raising=False)
    monkeypatch.setattr(plan, "adaptive_stage", spy)
    return sizes


def draw(batch=(5,), n=7, m=3, seed=0, dtype=F64):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*batch, *shape, generator=generator, dtype=F64).to(dtype)

    C, K = normal(n, n) / n**0.5, normal(n, n) / n**0.5
    M = C @ C.mT + (K - K.mT) / 2 + 0.2 * torch.eye(n)
    return {
        "M": M,
        "q": normal(n),
        "A": normal(m, n) / n**0.5,
        "b": 0.1 + normal(m).abs() / 4,
        "lower": -0.3 - normal(n).abs() / 4,
        "upper": 0.3 + normal(n).abs() / 4,
    }


def boxed(M, q, A, b, lower, upper):
    n, limits = M.shape[-1], {"limits": tg.LinearInequality(A, b)}
    return tg.QuadraticGame(M, q, [2, n - 2], tg.Box(lower, upper), limits)


def mixed(M, q, A, b, lower, upper):
    simplex = tg.Simplex(upper[..., 0], allowed=[True, False, True])
    domains = [simplex, tg.Budget(upper[..., 1:2] / 4), tg.Box(lower[..., :1]), None]
    constraints = {
        "some": tg.LinearInequality(A[..., :2, :3], b[..., :2], over=[2, 1]),
        "level": tg.LinearEquality(A[..., 2:, :], 0.1),
    }
    return tg.QuadraticGame(M, q, [3, 2, 1, 1], domains, constraints)


def results(build, data, **options):
    """Return the status, the point, the multipliers and all gradients."""
    leaves = {name: v.detach().requires_grad_() for name, v in data.items()}
    solution = tg.AMPAL(**options)(build(**leaves))
    outputs = [solution.x, *solution.multipliers.values()]
    loss = sum((v + 1).square().sum() for v in outputs)
    gradients = torch.autograd.grad(loss, [*leaves.values()], materialize_grads=True)
    return [solution.status, *outputs, *gradients]


@pytest.mark.parametrize("build", [boxed, mixed])
@pytest.mark.parametrize("batch", [(), (1,), (5,), (2, 3)])
@pytest.mark.parametrize("shared", ["", "M A upper", "q b lower"])
def test_both_paths_give_the_same(build, batch, shared, on_both_paths, handed_over):
    data = draw(batch) | {name: draw(())[name] for name in shared.split()}
    ours, theirs = on_both_paths(lambda: results(build, data))
    assert handed_over == [math.prod(batch)]
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("build", [boxed, mixed])
def test_the_gradients_are_those_of_finite_differences(build, handed_over):
    def solve(*data):
        solution = tg.AMPAL()(build(*data))
        return solution.x, *solution.multipliers.values()

    data = [v.requires_grad_() for v in draw((2,), seed=3).values()]
    assert torch.autograd.gradcheck(solve, data, fast_mode=True)
    assert not handed_over


def test_only_the_samples_that_are_left_reach_the_general_solver(
    on_both_paths, handed_over
):
    data = draw((2, 3))
    data["M"][0, 1, 2, 2] = math.nan
    data["A"][1, 0, 1], data["b"][1, 0, 1] = -data["A"][1, 0, 0], -9.0

    def job():
        with pytest.warns(tg.SolveWarning) as caught:
            status, x, _, *gradients = results(boxed, data)
        return str(caught[0].message), [status, x[status == 0], *gradients]

    (message, ours), (expected, theirs) = on_both_paths(job)
    assert handed_over == [2, 6]
    assert "INFEASIBLE, sample (1, 0)" in message
    assert message == expected
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=1e-7)


def test_sets_and_masks_are_handed_over_too(on_both_paths, handed_over):
    data = draw()
    data["q"][3, 0] = math.nan
    ours, theirs = on_both_paths(lambda: results(mixed, data, on_failure="ignore"))
    assert handed_over == [1, 5]
    for mine, other in zip(ours, theirs, strict=True):
        close(mine[[0, 1, 2, 4]], other[[0, 1, 2, 4]], atol=1e-7)


class Recorder(tg.Monitor):
    def __init__(self):
        self.progress, self.backward = [], []

    def on_progress(self, progress):
        self.progress.append((progress.samples, progress.running))

    def on_backward(self, residual, inexact):
        self.backward.append(inexact)


def test_a_singular_sample_is_named_in_the_backward_pass(handed_over):
    M = torch.eye(2, dtype=F64).repeat(4, 1, 1)
    M[2] = 1
    q, monitor = -torch.ones(4, 2, dtype=F64, requires_grad=True), Recorder()
    solution = tg.AMPAL(monitor=monitor)(tg.QuadraticGame(M, q, [1, 1]))
    assert solution.converged.all()
    with pytest.warns(tg.SolveWarning, match="of sample 2 missed"):
        solution.x[:, 0].sum().backward()
    assert not handed_over  # Only its backward pass needs care.
    assert monitor.backward == [1]
    assert monitor.progress[-1] == (4, 0)
    with torch.no_grad():
        tg.AMPAL()(tg.QuadraticGame(M, q, [1, 1]))
    assert not handed_over


def test_a_bound_without_a_force_counts_as_slack_from_any_start(handed_over):
    q = torch.tensor([[-1.0, -1.0]], dtype=F64, requires_grad=True)
    limit = {"limit": tg.LinearInequality([[0.0, 1.0]], 1.0)}
    game = tg.QuadraticGame(torch.eye(2), q, [2], tg.Box(0, [1.0, 9.0]), limit)
    for start in (None, torch.full((1, 2), 9.0)):
        (slope,) = torch.autograd.grad(tg.AMPAL()(game, start).x.sum(), q)
        close(slope, [[-1.0, -1.0]])
    assert not handed_over


@pytest.mark.parametrize("build", [boxed, mixed])
def test_a_warm_start_takes_one_newton_step_and_no_other(build):
    game = build(**draw((4, 4)))
    cold = tg.AMPAL()(game)
    warm = tg.AMPAL()(game, cold)
    close(warm.x, cold.x, atol=1e-13)
    assert (cold.stats.inner_iterations > 0).all()
    assert (warm.stats.inner_iterations == 0).all()
    assert (warm.stats.newton_steps == 1).all()


def test_strides_and_padding_change_nothing(handed_over):
    data = draw()
    expected = results(boxed, data)
    strided = {name: torch.stack([v, v], -1)[..., 0] for name, v in data.items()}
    torch.testing.assert_close(results(boxed, strided), expected, atol=0, rtol=0)
    data["A"] = torch.cat([data["A"], data["A"]], 1)
    data["b"] = torch.cat([data["b"], data["b"] + math.inf], 1)
    padded = results(boxed, data)
    close(padded[1], expected[1], atol=1e-13)
    assert all(v.isfinite().all() for v in padded)
    assert not handed_over


@pytest.mark.parametrize(
    ("M", "q"),
    [
        ([[2, 1], [1, 2]], [1, 2]),
        (np.eye(2), [1, 2]),
        (np.eye(2), torch.ones(2)),
        (torch.eye(2).half(), torch.ones(2).long()),
        (torch.eye(2), torch.ones(2, dtype=F64)),
        (torch.eye(2), torch.ones(0, 2)),
    ],
)
def test_any_kind_of_data_gives_the_same_dtype(M, q, on_both_paths):
    game = tg.QuadraticGame(M, q, [1, 1], tg.Box(-0.1))
    ours, theirs = on_both_paths(lambda: tg.AMPAL()(game))
    torch.testing.assert_close(ours.x, theirs.x)
    for mine, other in zip(ours.stats, theirs.stats, strict=True):
        assert (mine.dtype, mine.shape) == (other.dtype, other.shape)


def test_the_modes_of_torch_change_nothing():
    data = draw(dtype=torch.float32)
    expected = results(boxed, data)
    with torch.autocast("cpu"):
        torch.testing.assert_close(results(boxed, data), expected, atol=0, rtol=0)
    with torch.inference_mode():
        frozen = {name: v.clone() for name, v in data.items()}
        assert torch.equal(tg.AMPAL()(boxed(**frozen)).x, expected[1])
    q = data["q"].requires_grad_()
    tg.AMPAL()(boxed(**frozen | {"q": q})).x.sum().backward()
    assert q.grad.any()


def test_forward_mode_and_vmap_agree_with_the_backward_pass(handed_over):
    data = draw(())

    def solve(b):
        solution = tg.AMPAL()(boxed(**data | {"b": b}))
        return torch.cat([solution.x, solution.multipliers["limits"]])

    expected = torch.autograd.functional.jacobian(solve, data["b"])
    assert expected.any()
    close(torch.func.jacfwd(solve)(data["b"]), expected, atol=1e-12)
    close(torch.func.jacrev(solve)(data["b"]), expected, atol=1e-12)
    assert not handed_over


def test_what_would_give_a_wrong_gradient_is_refused():
    data = draw()
    q = data["q"].requires_grad_()
    x = tg.AMPAL()(boxed(**data)).x
    (slope,) = torch.autograd.grad(x.sum(), q, create_graph=True)
    with pytest.raises(RuntimeError, match="order=2"):
        slope.sum().backward(retain_graph=True)
    data["A"].mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_a_solution_may_be_changed_in_place():
    data = draw(())
    M = data["M"].requires_grad_()
    (expected,) = torch.autograd.grad(tg.AMPAL()(boxed(**data)).x.sum(), M)
    solution = tg.AMPAL()(boxed(**data))
    solution.multipliers["limits"].zero_()
    close(torch.autograd.grad(solution.x.add_(5).sum(), M)[0], expected)


def test_no_time_is_no_solution():
    with warnings.catch_warnings(action="ignore"):
        solution = tg.AMPAL(time_limit=0)(boxed(**draw()))
    assert (solution.status == tg.Status.TIME_LIMIT).all()


def test_a_training_step_takes_some_dozens_of_operations():
    data = draw() | {"lower": -1, "upper": 1}
    data["q"].requires_grad_()
    with Operations() as counter:
        tg.AMPAL()(boxed(**data)).x.sum().backward()
    assert counter.counts.total() < 52


@pytest.mark.parametrize(("coupling", "expected"), [(0, [32]), (1e-3, [])])
def test_a_large_batch_of_sparse_games_is_left_to_the_sparse_solver(
    coupling, expected, handed_over
):
    M = torch.eye(250, dtype=F64) + coupling
    x = torch.linspace(-1, 1, 32 * 250, dtype=F64).view(32, 250)
    close(tg.AMPAL()(tg.QuadraticGame(M, -x @ M, [250])).x, x)
    assert handed_over == expected
