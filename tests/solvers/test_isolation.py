"""A solve under each of PyTorch's modes, and what it leaves behind: nothing."""

import gc
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.small_games import (
    Disc,
    alone,
    close,
    double,
    game_g,
    leaf,
    quadratic_g,
    slopes,
)


def test_no_grad(solve, g):
    with torch.no_grad():
        x = solve(g(leaf([3, 4]))).x
    close(x, [0.5, 1.5])
    assert not x.requires_grad


def test_inference_mode_with_inputs_made_inside_it_and_training_afterwards(path, g):
    solver, a = tg.AMPAL(linear_solver=path), leaf([3, 4])
    with torch.inference_mode():
        bounds = (tg.Box(double(0)), None)
        early = solver(g(a * 1, double(2), domains=bounds))
    close(early.x, [0.5, 1.5])
    close(slopes(solver(g(a), early)["p"], a), [0.5, -0.5])


def test_inference_mode_with_a_module_and_a_custom_domain(solve):
    scale = torch.nn.Linear(2, 2, bias=False).double()
    torch.nn.init.eye_(scale.weight)
    with torch.inference_mode():
        target, disc = double([3, 4]), Disc(double(1))
        player = tg.Player(2, lambda x: (scale(x["x"]) - target).square().sum(), disc)
        close(solve(tg.Game({"x": player})).x, [0.6, 0.8])


def test_bfloat16_autocast(solve, g):
    weight = leaf([[3, 4]], torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        a = torch.ones(1, 1) @ weight
        assert a.dtype == torch.bfloat16
        solution = solve(g(a))
        assert torch.is_autocast_enabled("cpu")
        solution["p"].sum().backward()
    assert solution.x.dtype == torch.float32
    close(solution.x, [[0.5, 1.5]], atol=1e-4)
    close(weight.grad, [[0.5, -0.5]], atol=1e-4)


def test_anomaly_detection_finds_nothing(solve, g):
    a = leaf([3, 4])
    with torch.autograd.set_detect_anomaly(True):
        close(slopes(solve(g(a, domains=(tg.Box(0), None)))["p"], a), [0.5, -0.5])


def test_deterministic_algorithms(solve, g):
    a = leaf([3, 4])
    torch.use_deterministic_algorithms(True)
    try:
        close(slopes(solve(g(a))["p"], a), [0.5, -0.5])
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("backward", [tg.Implicit(), tg.Unrolled(2)], ids=repr)
@pytest.mark.parametrize("kind", ["box", "simplex", "ball", "logit", "infeasible"])
def test_no_tensor_is_made_on_the_default_device(solve, kind, backward):
    # A stand-in for a GPU: a tensor that ignored the inputs' device would be on
    # "meta", and fail when it met them.
    q, eye = leaf([-1, -2, 0.5]), torch.eye(3)
    domain = {
        "simplex": tg.Simplex(),
        "ball": tg.Ball(1.0, [0, 0, 0]),
        "logit": tg.LogitSimplex(0.5),
    }.get(kind, tg.Box(0, [1, 1, 1]))
    limit, sparse = -1 if kind == "infeasible" else 0.5, eye[:1].to_sparse()

    def answer():
        constraints = {
            "dense": tg.LinearInequality([[0, 1, 0]], limit, weights={"0": 2}),
            "sparse": tg.LinearInequality(sparse, 0.7),
            "curved": tg.Inequality(lambda x: x[0].square().sum() - 2),
        }
        game = tg.QuadraticGame(eye, q, [3], domain, constraints)
        x = solve(game, [0, 0, 0], backward=backward, on_failure="ignore").x
        return torch.cat([x, slopes(x[0], q)])

    expected = answer()
    with torch.device("meta"):
        found = answer()
    assert torch.equal(found, expected)


def test_costs_of_a_population_ignore_the_default_device(solve):
    margin = double(6)

    def cost(x):
        return x["firms"] * (x.total("firms", [1, 1]) - margin)

    with torch.device("meta"):
        x = solve(tg.Game({"firms": tg.Population(2, (), cost)})).x
    close(x, [2, 2])


def test_global_state_is_untouched(solve, g):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    a, before = leaf([3, 4]), state()
    slopes(solve(g(a)).x, a)
    assert state() == before
    assert a.grad is None


def test_a_solve_fires_no_hook_of_the_users(solve):
    a, seen = leaf([3, 4]), []
    a.register_hook(seen.append)
    solution = solve(game_g(a))
    assert not seen
    solution["p"].backward()
    assert len(seen) == 1


def test_backward_passes_in_any_order(path, g):
    solver, a = tg.AMPAL(linear_solver=path), leaf([3, 4])
    tight, slack, again = (solver(g(a, c))["p"] for c in (2, 4, 1))
    close(slopes(slack, a), [1, -0.5])
    close(slopes(tight, a), [0.5, -0.5])
    close(slopes(again + slack, a), [1.5, -1])


def test_a_closure_whose_variable_moves_on_before_backward(solve):
    theta, roots = leaf(8), []
    for factor in (1, 8):
        roots.append(solve(alone(lambda x: factor * x**4 / 4 - theta * x))["x"])  # noqa: B023
    close(slopes(roots[0], theta), 1 / 12)


def test_two_threads_on_one_solver(path):
    solver = tg.AMPAL(linear_solver=path)

    def slope(c):
        a = leaf([3, 4])
        return slopes(solver(game_g(a, c))["p"], a)

    with ThreadPoolExecutor(2) as pool:
        found = torch.stack(list(pool.map(slope, [2, 4] * 3)))
    close(found, [[0.5, -0.5], [1, -0.5]] * 3)


def test_live_tensors_stay_flat_over_a_thousand_logged_steps(tmp_path):
    def live_tensors():
        gc.collect()
        return sum(type(entry) is torch.Tensor for entry in gc.get_objects())

    monitor = tg.TensorBoardMonitor(tmp_path)
    solvers = [tg.AMPAL(linear_solver=p, monitor=monitor) for p in ("dense", "krylov")]
    a, counts, solution = leaf([3, 4]), [], None
    for step in range(1000):
        solution = solvers[step % 2](quadratic_g(a, 2 + step // 50 % 2), solution)
        if step % 5 < 2:
            solution["p"].sum().backward()
        if step in (99, 999):
            counts.append(live_tensors())
    assert counts[1] <= counts[0]


@pytest.mark.parametrize("with_backward", [True, False])
def test_the_graph_is_freed_without_the_cycle_collector(solve, g, with_backward):
    gc.collect()
    gc.disable()
    try:
        a = leaf([3, 4]) * 1
        watched = weakref.ref(a)
        solution = solve(g(a))
        if with_backward:
            solution["p"].sum().backward()
        del a, solution
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("share", [0.1, 0.5, 1])
def test_ctrl_c_leaves_the_solver_and_the_modes_as_they_were(path, share):
    solver, calls, limit = tg.AMPAL(linear_solver=path), 0, torch.inf

    def cost(x):
        nonlocal calls
        if (calls := calls + 1) >= limit:
            raise KeyboardInterrupt
        return x.exp() - 5 * x

    for _ in range(2):  # Only the first solve of a game is audited.
        calls = 0
        solver(alone(cost))
    calls, limit = 0, share * calls
    with torch.autocast("cpu"):
        with pytest.raises(KeyboardInterrupt):
            solver(alone(cost))
        assert torch.is_autocast_enabled("cpu")
    a = leaf([3, 4])
    close(slopes(solver(game_g(a))["p"], a), [0.5, -0.5])


def test_a_solve_frees_its_tensors_without_the_garbage_collector(solve, g):
    def live_tensors():
        return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())

    def step():
        solve(g(leaf([3, 4])), monitor=tg.Monitor()).x.sum().backward()

    step()
    gc.collect()
    gc.disable()
    try:
        before = live_tensors()
        step()
        assert live_tensors() == before
    finally:
        gc.enable()
