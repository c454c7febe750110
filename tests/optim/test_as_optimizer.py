"""What a user of ``torch.optim`` expects: gradients, schedules, checkpoints, logs."""

import copy
import io
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchgnep as tg
from tests.monitors.logs import logged
from tests.optim.loops import KINDS, Mixed, leaf, near, run, vector

# Holds Mixed().run(7).record(). Never write it anew: it stands for users' files.
STORED = Path(__file__).with_name("stored_state_v1.pt")


def same(found, expected):
    assert repr(plain(found)) == repr(plain(expected))


def plain(value):
    if isinstance(value, dict):
        return {key: plain(value[key]) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, torch.Tensor) else value


def test_a_lone_player_takes_its_optimizers_steps_with_schedule_and_clipping():
    def trained(is_wrapped):
        x = leaf(1, -2)
        adam = torch.optim.AdamW([x], 0.1)
        schedule = torch.optim.lr_scheduler.StepLR(adam, 2, 0.5)
        play = tg.optim.AMPAL({"x": adam}) if is_wrapped else adam
        for _ in range(6):
            play.zero_grad()
            cost = x.pow(4).sum()
            play.backward({"x": cost}) if is_wrapped else cost.backward()
            nn.utils.clip_grad_norm_([x], 1.0)
            play.step()
            schedule.step()
        return x

    same(trained(True), trained(False))


def test_rivals_take_popovs_step_on_their_clipped_gradients():
    x, y = leaf(1), leaf(4)
    players = {"x": torch.optim.SGD([x], 0.1), "y": torch.optim.SGD([y], 0.1)}
    play = tg.optim.AMPAL(players)
    # The gradients are (2, -1) and (2, -0.6). A move is -0.1 (2 * new - old).
    for expected in ([0.6, 4.2], [0.4, 4.22]):
        play.zero_grad()
        play.backward({"x": x @ y, "y": -x @ y})
        nn.utils.clip_grad_value_([x, y], 2)
        play.step()
        near(torch.cat([x, y]), expected, 1e-12)


def test_each_gradient_is_of_the_own_cost_and_the_earlier_price():
    x, y, bystander = leaf(1), leaf(2), leaf(1)
    play = tg.optim.AMPAL({"x": x, "y": y})

    def terms(_):
        return {"x": x * y * bystander, "y": 5 * x * y}, {"g": (2 * x + 3 * y).sum()}

    run(play, 5, terms)
    price = play.multipliers["g"]
    play.zero_grad()
    play.backward(*terms(5))
    assert price > 0 and bystander.grad is None
    near(x.grad, (y + 2 * price).detach(), 1e-12)
    near(y.grad, (5 * x + 3 * price).detach(), 1e-12)


def test_zero_grad_clears_or_zeroes():
    game = Mixed().run(1)
    game.play.zero_grad(set_to_none=False)
    assert game.x.grad.tolist() == game.weights.grad.tolist() == [0, 0]
    game.play.zero_grad()
    assert game.x.grad is game.weights.grad is None


@pytest.mark.parametrize("kind", KINDS)
def test_accumulated_parts_equal_the_joined_minibatch(kind):
    def trained(parts):
        x = leaf(2)
        play = tg.optim.AMPAL({"x": KINDS[kind](x)})
        for _ in range(20):
            play.zero_grad()
            for rows in vector(0.5, 1, 1.5, 2).chunk(parts):
                cost, excess = (x - 3 * rows).square().mean(), (x * rows).mean() - 1
                play.backward({"x": cost / parts}, {"cap": excess / parts})
            play.step()
        return [x, play.multipliers]

    torch.testing.assert_close(trained(2), trained(1))


def test_frozen_unused_and_added_parameters_are_handled():
    x, frozen, unused, added = leaf(1), vector(1), leaf(1), leaf(1)
    sgd = torch.optim.SGD([x, frozen, unused], 0.25)
    play = tg.optim.AMPAL({"x": sgd})
    run(play, 1, lambda _: [{"x": frozen * x @ x}])
    sgd.add_param_group({"params": [added]})
    run(play, 1, lambda _: [{"x": x @ x + added @ added}])
    near(torch.cat([x, frozen, unused, added]), [0.25, 1, 1, 0.5], 0)


def test_sparse_gradients_move_their_rows_only():
    table = nn.Embedding.from_pretrained(torch.ones(3, 2), freeze=False, sparse=True)
    play = tg.optim.AMPAL({"table": torch.optim.SGD(table.parameters(), 0.5)})
    run(play, 1, lambda _: [{"table": table(torch.tensor([1])).sum()}])
    near(table.weight, [[1, 1], [0.5, 0.5], [1, 1]], 0)


def test_activations_may_be_checkpointed():
    x = leaf(1)
    play = tg.optim.AMPAL({"x": torch.optim.SGD([x], 0.25)})
    run(play, 1, lambda _: [{"x": checkpoint(torch.square, x, use_reentrant=False)}])
    near(x, [0.5], 0)


def test_the_average_weights_each_iterate_by_its_number():
    game, points, prices = Mixed(), [], []
    for step in range(4):
        points.append(game.run([step]).x.detach().clone())
        prices.append(game.play.multipliers["gap"])
    shares = vector(1, 2, 3, 4) / 10
    with game.play.averaged():
        near(game.x, shares @ torch.stack(points), 1e-12)
        near(game.play.multipliers["gap"], shares @ torch.stack(prices), 1e-12)


@pytest.mark.parametrize("steps", [0, 4])
def test_averaged_restores_everything_after_an_exception(steps):
    game = Mixed().run(steps)
    with pytest.raises(KeyError), game.play.averaged(), game.play.averaged():
        raise KeyError
    same(game.record(), Mixed().run(steps).record())


def test_changing_the_returned_multipliers_changes_no_price():
    game = Mixed().run(4)
    game.play.multipliers["caps"].zero_()
    same(game.record(), Mixed().run(4).record())


def resumed(x, state, monitor=None):
    game = Mixed(monitor)
    with torch.no_grad():
        game.x.copy_(x)
    game.play.load_state_dict(state)
    return game


@pytest.mark.parametrize("steps", [0, 1, 7])
def test_resuming_is_exact(steps):
    torch.save(Mixed().run(steps).record(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    untouched = copy.deepcopy(saved)
    same(resumed(*saved).run(range(steps, 12)).record(), Mixed().run(12).record())
    same(saved, untouched)


def test_a_stored_state_of_version_1_loads_and_goes_on():
    x, state = torch.load(STORED, weights_only=True)
    assert (state["version"], state["steps"]) == (1, 7)
    game = resumed(x, state)
    near(game.weights, state["players"]["adversary"]["value"], 0)
    same(game.play.multipliers, {k: v["charged"] for k, v in state["prices"].items()})
    with game.play.averaged():
        near(game.x, state["players"]["net"]["averages"][0], 0)
    assert game.run(range(7, 12)).adam.state[game.x]["step"] == 12


def test_tensorboard_shows_costs_running_values_and_prices(tmp_path):
    costs, _, equalities = Mixed().terms(0)
    game = Mixed(tg.TensorBoardMonitor(tmp_path, name="play")).run(3)
    log = logged(tmp_path)
    entries = ["caps/0", "caps/1", "gap"]
    assert set(log) == {
        "play_costs/net",
        "play_costs/adversary",
        *(f"play_{kind}/{e}" for kind in ("constraints", "prices") for e in entries),
    }
    assert log["play_costs/net"][0] == (0, pytest.approx(costs["net"].item()))
    assert log["play_constraints/gap"][0] == (
        0,
        pytest.approx(equalities["gap"].item()),
    )
    price = game.play.multipliers["gap"].item()
    assert log["play_prices/gap"][-1] == (2, pytest.approx(price))
    assert [step for step, _ in log["play_prices/caps/0"]] == [0, 2]


def test_a_long_constraint_is_logged_by_its_extremes(tmp_path):
    x = leaf(1)
    play = tg.optim.AMPAL({"x": x}, monitor=[tg.TensorBoardMonitor(tmp_path)])
    run(play, 1, lambda _: ({"x": x @ x}, {"g": x * torch.arange(17)}))
    found = {tag: v for tag, v in logged(tmp_path).items() if "constraints" in tag}
    assert found == {
        "solver_constraints/g/min": [(0, 0)],
        "solver_constraints/g/max": [(0, 16)],
    }


def test_a_resumed_run_logs_each_step_once(tmp_path):
    game = Mixed(tg.TensorBoardMonitor(tmp_path)).run(2)
    saved = copy.deepcopy(game.record())
    game.run(range(2, 5))
    resumed(*saved, tg.TensorBoardMonitor(tmp_path)).run(range(2, 4))
    assert [step for step, _ in logged(tmp_path)["solver_costs/net"]] == [0, 1, 2, 3]


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("part", ["cost", "constraint", "gradient"])
def test_a_minibatch_that_is_not_finite_is_skipped_without_a_trace(part, bad):
    game = Mixed().run(3)
    costs, inequalities, equalities = game.terms(3)
    if part == "cost":
        costs["net"] = costs["net"] + bad
    if part == "constraint":
        equalities["gap"] = equalities["gap"] + bad
    game.play.zero_grad()
    game.play.backward(costs, inequalities, equalities=equalities)
    if part == "gradient":
        game.weights.grad[0] = bad
    with pytest.warns(tg.SolveWarning, match="skipped"):
        game.play.step()
    same(game.run(range(3, 6)).record(), Mixed().run(6).record())


def test_an_absent_constraint_keeps_its_price():
    game = Mixed().run(4)
    before = game.play.multipliers["caps"]
    assert before.gt(0).all()
    same(game.run([4]).play.multipliers["caps"], before)
