"""Errors and warnings name their cause."""

import pytest
import torch
from torch import nn

import torchgnep as tg
from tests.optim.loops import KINDS, Mixed, leaf, run, vector

X = leaf(1, 2)


@pytest.mark.parametrize(
    ("players", "options", "error", "message"),
    [
        ({}, {}, TypeError, "at least one player"),
        ([X], {}, TypeError, "dicts by name"),
        ({0: X}, {}, TypeError, "named 0"),
        ({"x": nn.Linear(1, 1)}, {}, TypeError, "'x' is a Linear"),
        ({"x": vector(1)}, {}, ValueError, "'x' must be .* requires a gradient"),
        ({"x": 2 * X}, {}, ValueError, "'x' must be .* leaf"),
        ({"x": X, "y": X}, {}, ValueError, "'x' and 'y' both own"),
        ({"x": X, "y": KINDS["sgd"](X)}, {}, ValueError, "'x' and 'y' both own"),
        ({"x": X}, {"domains": tg.Box(0)}, TypeError, "dicts by name"),
        ({"x": X}, {"domains": {"y": tg.Box(0)}}, ValueError, "'y', which is no"),
        ({"x": X}, {"domains": {"x": (0, 1)}}, TypeError, "Pass a Domain"),
        ({"x": X}, {"domains": {"x": tg.Box([0, 0, 0])}}, ValueError, "domain of"),
        ({"x": X}, {"domains": {"x": tg.CappedSimplex(3, 1)}}, ValueError, "domain of"),
        ({"x": X}, {"monitor": tg.ProgressBar()}, TypeError, "TensorBoardMonitor"),
    ],
)
def test_bad_arguments(players, options, error, message):
    with pytest.raises(error, match=message):
        tg.optim.AMPAL(players, **options)


@pytest.mark.parametrize(
    ("costs", "error", "message"),
    [
        (lambda x, y: x @ y, TypeError, "costs is a Tensor"),
        (lambda x, y: {"x": x @ y}, ValueError, "'y' has no cost"),
        (lambda x, y: {"x": x @ y, "z": x @ y}, ValueError, "no player 'z'"),
        (lambda x, y: {"x": x @ y, "y": y}, ValueError, r"'y' .* scalar .* \(2,\)"),
        (lambda x, y: {"x": x @ y, "y": 1.0}, ValueError, "'y' .* scalar .*float"),
        (lambda x, y: {"x": x @ y, "y": y.detach().sum()}, ValueError, "not reach"),
        (lambda x, y: {"x": x @ y, "y": x @ y.detach()}, ValueError, "'y' does not"),
    ],
)
@pytest.mark.parametrize("kind", ["tensor", "sgd"])
def test_bad_costs(kind, costs, error, message):
    x, y = leaf(1, 2), leaf(3, 4)
    play = tg.optim.AMPAL({"x": x, "y": KINDS[kind](y)})
    with pytest.raises(error, match=message):
        play.backward(costs(x, y), {"g": x @ y})


def test_a_cost_that_stops_reaching_its_player():
    x, y = leaf(1), leaf(2)
    play = tg.optim.AMPAL({"x": x, "y": y})
    with pytest.raises(ValueError, match="'y' does not reach"):
        run(play, 2, lambda t: [{"x": x @ y, "y": x @ (y.detach() if t else y)}])


@pytest.mark.parametrize(
    ("inequalities", "equalities", "error", "message"),
    [
        (X, None, TypeError, "constraints are a Tensor"),
        ({"new": 1.0}, None, TypeError, "'new' is a float"),
        ({0: X}, None, TypeError, "Name it by a string"),
        ({"new": X}, {"new": X}, ValueError, "'new' is both"),
        (None, {"caps": X}, ValueError, "'caps' is both"),
        ({"caps": X[:1]}, None, ValueError, r"'caps' had the shape \(2,\).* \(1,\)"),
    ],
)
def test_bad_constraints(inequalities, equalities, error, message):
    game = Mixed().run(1)
    with pytest.raises(error, match=message):
        game.play.backward(game.terms(1)[0], inequalities, equalities=equalities)


def test_each_step_needs_a_new_minibatch():
    with pytest.raises(RuntimeError, match="no minibatch"):
        Mixed().run(1).play.step()


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("backward", [{}]), ("step", []), ("state_dict", []), ("load_state_dict", [{}])],
)
def test_the_averages_are_only_for_reading(method, arguments):
    play = Mixed().run(1).play
    with play.averaged(), pytest.raises(RuntimeError, match=f"{method}.* inside"):
        getattr(play, method)(*arguments)


@pytest.mark.parametrize("version", [None, 2])
def test_a_state_of_another_version(version):
    play = Mixed().play
    with pytest.raises(ValueError, match=f"version {version}"):
        play.load_state_dict(play.state_dict() | {"version": version})


@pytest.mark.parametrize(
    ("players", "message"),
    [
        ({"net": X}, "has the players"),
        ({"net": X, "adversary": leaf(1, 0)}, "'net' was saved"),
        ({"net": KINDS["adam"](X), "adversary": leaf(1)}, "'adversary' was saved"),
    ],
)
def test_a_state_of_other_players(players, message):
    with pytest.raises(ValueError, match=message):
        tg.optim.AMPAL(players).load_state_dict(Mixed().run(1).play.state_dict())


def test_a_constraint_without_a_gradient_warns():
    x = leaf(1)
    with pytest.warns(tg.SolveWarning, match="'count' has no gradient"):
        tg.optim.AMPAL({"x": x}).backward({"x": x @ x}, {"count": x.gt(0).double()})


@pytest.mark.parametrize(("kind", "is_equality"), [("tensor", False), ("adam", True)])
def test_a_constraint_outside_the_domain_warns_and_its_price_stops(kind, is_equality):
    x = leaf(0)
    play = tg.optim.AMPAL({"x": KINDS[kind](x)}, domains={"x": tg.Box(0, 1)})

    def terms(_):
        costs = {"x": (x - 0.5).square()}
        return (costs, None, {"g": x - 2}) if is_equality else (costs, {"g": 2 - x})

    with pytest.warns(tg.SolveWarning, match="'g' is still violated"):
        run(play, 500, terms)
        before = play.multipliers
        run(play, 50, terms)
    torch.testing.assert_close(play.multipliers, before, rtol=0.01, atol=0)


@pytest.mark.parametrize("kind", ["tensor", "adam"])
def test_constraints_that_contradict_each_other_warn(kind):
    x = leaf(0)
    play = tg.optim.AMPAL({"x": KINDS[kind](x)})
    with pytest.warns(tg.SolveWarning, match="violated"):
        run(play, 1500, lambda _: ({"x": (x - 0.5).square()}, {"a": 2 - x, "b": x - 1}))


def test_the_warning_of_a_violation_points_to_the_callers_line():
    x = leaf(0)
    play = tg.optim.AMPAL({"x": x}, domains={"x": tg.Box(0, 1)})
    with pytest.warns(tg.SolveWarning) as caught:
        run(play, 500, lambda _: ({"x": (x - 0.5).square()}, {"g": 2 - x}))
    assert caught[0].filename == run.__code__.co_filename


def test_a_wrong_start_is_moved_into_the_domain():
    x = leaf(2, 0)
    tg.optim.AMPAL({"x": x}, domains={"x": tg.Simplex()})
    assert x.tolist() == [1, 0]
