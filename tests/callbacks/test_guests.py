"""The user's callbacks, modules and settings are left as they were found."""

import copy
import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch import nn

import torchgnep as tg
from tests.callbacks.single import single
from tests.draws import random
from tests.small_games import close, double, leaf, slopes
from torchgnep import Status

QUIET = tg.AMPAL(on_failure="ignore")
POINTS = double([[-1], [0], [1]])


def regression(module, slope, **options):
    def cost(x):
        return (x.call("net", POINTS) - slope * POINTS).square().sum((-1, -2))

    return tg.Game({"net": tg.Network(module, cost)}, **options)


def test_a_layer_that_is_used_twice_keeps_its_parameter():
    layer = nn.Linear(1, 1, bias=False).double()
    weight = nn.init.ones_(layer.weight)
    close(tg.AMPAL()(regression(nn.Sequential(layer, layer), 9)).x.abs(), [3])
    assert layer.weight is weight
    close(weight, [[1]])


def test_two_threads_solve_with_one_module_at_once():
    module = nn.Linear(1, 1).double()
    weight = module.weight
    module.register_forward_hook(lambda *_: time.sleep(1e-3))  # The other thread runs.
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda k: tg.AMPAL()(regression(module, k)).x, (2, -5))
        close(torch.stack(list(found)), [[2, 0], [-5, 0]])
    assert module.weight is weight


def test_data_from_another_thread_causes_no_warning():
    source = leaf([1, 2])
    for _ in range(500):
        target = 3 * source

    def gradient():
        found = tg.AMPAL()(single(2, lambda x: (x - target).square().sum())).x
        return slopes(found, source)

    with ThreadPoolExecutor(1) as pool:
        close(pool.submit(gradient).result(), [3, 3])


def test_inputs_that_are_as_many_as_the_samples_draw_a_warning():
    def cost(x):
        return x.call("net", POINTS).square().sum(-1) + x["net"].square().sum(-1)

    game = tg.Game({"net": tg.Network(nn.Linear(1, 1), cost)}, batch_shape=3)
    with pytest.warns(UserWarning, match="begins with the batch_shape"):
        tg.AMPAL()(game)


def test_a_module_that_cannot_be_batched_is_told_a_remedy():
    def cost(x):
        states = x.call("net", torch.ones(4, 2))[0]
        return states.sum((-1, -2)) + x["net"].square().sum(-1)

    game = tg.Game({"net": tg.Network(nn.LSTM(2, 1), cost)}, batch_shape=3)
    with pytest.raises(RuntimeError, match="one game at a time"):
        tg.AMPAL()(game)


def test_batch_normalisation_keeps_its_statistics_and_is_named():
    norm, inputs = nn.BatchNorm1d(2).double(), random(6, 2)
    before = copy.deepcopy(norm.state_dict())

    def cost(x):
        return (norm(inputs + x["crowd"]).tanh() + x["crowd"] ** 2).sum(-1)

    with pytest.raises(ValueError, match=r"\.eval\(\)"):
        tg.AMPAL()(tg.Game({"crowd": tg.Population(6, 2, cost)}))
    torch.testing.assert_close(norm.state_dict(), before, atol=0, rtol=0)


def test_a_rectifier_under_an_impossible_constraint_ends_with_a_status():
    module = nn.Sequential(nn.Linear(1, 2), nn.ReLU(), nn.Linear(2, 1)).double()
    nn.utils.vector_to_parameters(random(7), module.parameters())
    player = tg.Network(module, lambda x: x["net"].square().sum())
    limit = tg.Inequality(lambda x: x.call("net", POINTS).square().mean() + 1)
    solver = tg.AMPAL(max_iterations=300, on_failure="ignore")
    assert not solver(tg.Game({"net": player}, {"limit": limit})).converged


def test_a_callback_may_add_to_a_variable_in_place():
    def first(x):
        supply = x["b"]
        supply += x["a"]
        return x["a"] * (supply - 6)

    players = {
        "a": tg.Player((), first),
        "b": tg.Player((), lambda x: x["b"] * (x["a"] + x["b"] - 9)),
    }
    close(tg.AMPAL()(tg.Game(players, dtype=torch.float64)).x, [1, 4])


def test_a_sample_without_data_does_not_trip_a_check_of_arguments():
    labels, shift = double([0.5] * 3), double([0, math.nan, 0])

    def cost(x):
        loss = nn.functional.binary_cross_entropy(x.sigmoid(), labels, reduction="none")
        return loss + (x - shift) ** 2

    solution = QUIET(single((), cost, batch_shape=3), double([[1], [1], [-2]]))
    assert solution.converged.tolist() == [True, False, True]
    close(solution["x"][::2], [0, 0])


@pytest.mark.parametrize("start", [None, {"x": [[2.0, 0.0], [0.0, 2.0]]}])
@pytest.mark.parametrize(
    ("barrier", "diagonal"),
    [
        (lambda P: torch.linalg.inv(P).trace(), [1 / 3, 2]),
        (
            lambda P: -torch.linalg.cholesky(P).diagonal().square().log().sum(),
            [1 / 9, 4],
        ),
    ],
    ids=["inverse", "cholesky"],
)
def test_a_cost_may_need_a_definite_matrix(barrier, diagonal, start):
    prices = double([9, 0.25])
    game = single(
        (2, 2), lambda P: prices @ P.diagonal() + barrier(P), tg.SemidefiniteCone()
    )
    close(tg.AMPAL()(game, start)["x"], torch.diag(double(diagonal)), atol=1e-5)


def test_a_callback_is_first_called_near_the_start():
    def cost(x):
        if x <= 10:
            raise ArithmeticError("Outside the model's range.")
        return x - (x - 10).log()

    close(tg.AMPAL()(single((), cost), {"x": 10.8}).x, [11])


def test_a_recurrent_module_sets_the_dtype():
    cell = nn.LSTM(1, 1).double()
    nn.utils.vector_to_parameters(0 * random(16), cell.parameters())
    game = single(2, lambda x: ((x - 1) ** 2 + cell(x[:, None])[0].T).sum(), dtype=None)
    torch.testing.assert_close(tg.AMPAL()(game).x, double([1, 1]))


def test_a_matrix_that_a_cost_keeps_has_the_dtype_of_the_solve():
    kept, target = [], double([4, 6])

    def cost(x):
        if not kept:
            kept.append(2 * torch.eye(2, dtype=x.dtype))
        return (kept[0] @ x - target).square().sum()

    close(tg.AMPAL()(single(2, cost, dtype=None)).x, [2, 3])


def leader(wish, order, dtype, as_matrices=False):
    """The follower plays x / 2, so the leader plays 0.8 times its wish."""
    solver = tg.AMPAL(backward=tg.Implicit(order=order))

    def follower(x):
        if as_matrices:
            return tg.QuadraticGame(x.new_full((1, 1), 2), -x[None], [1], tg.Box(0))
        return single((), lambda y: (y - x / 2) ** 2, tg.Box(0), dtype=dtype)

    def cost(x):
        return (x - wish) ** 2 + solver(follower(x)).x.sum() ** 2

    return single((), cost, dtype=dtype)


@pytest.mark.parametrize("as_matrices", [False, True])
def test_a_float32_game_is_solved_inside_a_float32_cost(as_matrices):
    wish = leaf(5, torch.float32)
    solution = tg.AMPAL()(leader(wish, 2, torch.float32, as_matrices))
    assert solution.status == Status.SOLVED and solution.x.dtype == torch.float32
    close(solution.x, [4], atol=1e-3)
    close(slopes(solution.x, wish), 0.8, atol=1e-3)


def test_an_inner_solver_of_first_order_is_named_as_the_cause():
    with pytest.raises(ValueError, match="order=2"):
        tg.AMPAL()(leader(leaf(5), 1, torch.float64))


@pytest.mark.parametrize("fails", [False, True])
def test_cudnn_does_not_round_during_a_solve(monkeypatch, fails):
    cudnn, seen = torch.backends.cudnn, set()
    monkeypatch.setattr(cudnn, "allow_tf32", True)

    def switches():
        layers = cudnn.conv, cudnn.rnn
        return cudnn.allow_tf32, *(each.fp32_precision == "tf32" for each in layers)

    def cost(x):
        seen.add(switches())
        if fails:
            raise ZeroDivisionError
        return (x - 2) ** 2

    if fails:
        with pytest.raises(ZeroDivisionError):
            tg.AMPAL()(single((), cost))
    else:
        close(tg.AMPAL()(single((), cost)).x, [2])
    assert seen == {(False, False, False)}
    assert switches() == (True, True, True)


def test_importing_does_not_load_the_compiler():
    program = "import sys, torchgnep; sys.exit('torch._dynamo' in sys.modules)"
    root = Path(tg.__file__).parents[1]
    subprocess.run([sys.executable, "-c", program], cwd=root, check=True)


def test_a_cost_may_read_what_a_hook_of_its_network_has_kept():
    module, kept = nn.Linear(1, 1, bias=False).double(), []
    module.register_forward_hook(lambda _, __, result: kept.append(result))

    def cost(x):
        fit = x.call("net", torch.ones(1, dtype=torch.float64)) - 1
        return (fit.square() + kept[-1].square()).sum()

    close(tg.AMPAL()(tg.Game({"net": tg.Network(module, cost)})).x, [0.5])
