from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgnep as tg
from experiments.stress import run
from experiments.stress.pitfalls.recipes import PITFALLS
from experiments.stress.report import summary
from experiments.stress.results import FALSE_STATUSES, LIMITS, RAISED, SILENT, Result
from experiments.stress.trials import PitfallTrial

VARIANTS = [(family, v) for family, (names, _) in PITFALLS.items() for v in names]


def first(family, dtype="float64", **changes):
    recipe = run.select(0, 1, [f"family={family}"])[0]
    return replace(recipe, dtype=dtype, **changes)


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize(("family", "variant"), VARIANTS)
def test_the_judge_accepts_answers_and_rejects_other_points(family, variant, dtype):
    trial = PitfallTrial(first(family, dtype, variant=variant))
    x = trial.model.answer().astype(dtype).astype(float)

    findings = trial.judge_point(x)
    assert [bool(f.flaw) for f in findings] == np.isnan(x).any(-1).tolist()
    assert any(f.gradient is not None for f in findings)
    assert not any(f.may_be_saddle for f in findings if f.defined)

    moved = x.copy()
    moved[:, 0] += 10 * LIMITS[dtype].point * np.maximum(abs(x[:, 0]), 1)
    for wrong in (moved, np.zeros_like(x) - 0.01, np.full_like(x, np.nan)):
        assert all(f.flaw and f.gradient is None for f in trial.judge_point(wrong))


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("variant", PITFALLS["offsets"][0])
def test_an_offset_hides_no_regret(variant, dtype):
    trial = PitfallTrial(first("offsets", dtype, variant=variant, size=5))
    x = trial.model.answer()
    findings = trial.judge_point((x + 1 / 5) / 2)
    has_bad_action = (x == 0).any(-1)
    assert has_bad_action.any()
    assert all(f.flaw for f, bad in zip(findings, has_bad_action, strict=True) if bad)


def test_a_maximum_is_no_answer():
    trial = PitfallTrial(first("concave", variant="centered"))
    findings = trial.judge_point(0 * trial.model.answer())
    assert all(f.flaw and f.may_be_saddle for f in findings)


@pytest.mark.parametrize(
    ("family", "variant"),
    [
        (f, v)
        for f, v in VARIANTS
        if f not in ("offsets", "concave", "adrift") and v != "entropy"
    ],
)
def test_the_formulas_minimise_the_stated_costs(family, variant):
    trial = PitfallTrial(first(family, variant=variant))
    t, player = 0.01, trial.model.game(trial.t.detach() + 0.01).players["u"]
    x = torch.from_numpy(trial.model.answer(t))
    is_defined = x.isfinite().all(-1)

    def cost(point):
        return player.cost({"u": point.nan_to_num().reshape(-1, *player.shape)})

    side = trial.model.recipe.size
    for j in range(0, x.shape[-1], 1 + x.shape[-1] // 16):
        move = 1e-4 * torch.eye(x.shape[-1], dtype=x.dtype)[j]
        if len(player.shape) == 2:
            move = (move.view(side, side) + move.view(side, side).T).flatten()
        # A cap stops moves upwards.
        for way in (-1,) if variant == "rows" else (-1, 1):
            assert (cost(x + way * move) > cost(x))[is_defined].all()


def forces(game, x):
    """Returns each player's gradient of its own stated cost."""
    if isinstance(game, tg.QuadraticGame):
        return (game.M @ x[..., None])[..., 0] + game.q
    parts = x.clone().requires_grad_().chunk(len(game.players), -1)
    point = dict(zip(game.players, parts, strict=True))
    costs = {name: player.cost(point).sum() for name, player in game.players.items()}
    return torch.cat([torch.autograd.grad(costs[k], point[k])[0] for k in point], -1)


@pytest.mark.parametrize(
    ("family", "variant"),
    [("steep", "entropy"), *[("adrift", v) for v in PITFALLS["adrift"][0]]],
)
def test_the_formulas_balance_the_stated_forces(family, variant):
    trial = PitfallTrial(first(family, variant=variant))
    x = torch.from_numpy(trial.model.answer(0.01))
    force = forces(trial.model.game(trial.t.detach() + 0.01), x)
    if variant in ("entropy", "rows", "ratio"):  # The price of the sum.
        force = force - force.mean(-1, keepdim=True)
    assert force[x.isfinite().all(-1)].abs().max() < 1e-10


@pytest.mark.parametrize("variant", PITFALLS["steep"][0])
def test_the_steep_slopes_match_finite_differences(variant):
    model = PitfallTrial(first("steep", variant=variant)).model
    slope = model.slope(model.answer())
    differences = (model.answer(1e-7) - model.answer(-1e-7)) / 2e-7
    np.testing.assert_allclose(slope, differences, atol=1e-6)


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("variant", ["ahead", "matrix", "cost"])
def test_no_point_balances_the_forces_of_a_sample_adrift(variant, dtype):
    trial = PitfallTrial(first("adrift", dtype, variant=variant, size=3))
    game = trial.model.game(trial.t.detach().double())
    answer = torch.from_numpy(trial.model.answer())
    q = forces(game, zero := torch.zeros_like(answer))
    M = torch.stack([forces(game, zero + e) - q for e in torch.eye(q.shape[1])], -1)
    left = q - (M @ torch.linalg.pinv(M, rtol=1e-10) @ q[..., None])[..., 0]
    assert torch.equal(left.norm(dim=-1) > 0.1, answer.isnan().any(-1))


@pytest.mark.parametrize(
    ("variant", "status", "fault"),
    [
        ("ahead", "DIVERGED", ""),
        ("ahead", "SOLVED", "false SOLVED"),
        ("ahead", "INFEASIBLE", "false INFEASIBLE"),
        ("ahead", "SADDLE", "false SADDLE"),
        ("rows", "INFEASIBLE", ""),
        ("rows", "SOLVED", "false SOLVED"),
        ("ratio", "SADDLE", ""),
        ("ratio", "SOLVED", "false SOLVED"),
    ],
)
def test_a_sample_without_an_equilibrium_must_fail(variant, status, fault):
    trial = PitfallTrial(recipe := first("adrift", variant=variant))
    findings = trial.judge_point(np.nan_to_num(trial.model.answer(), nan=1e12))
    lost = [Result(recipe, 0, status, 0, 0, f) for f in findings if not f.defined]
    assert [result.fault for result in lost] == [fault] * 8


@pytest.mark.parametrize(
    ("status", "gradient", "fault"),
    [
        ("NON_FINITE", 0, ""),
        ("NON_FINITE", np.nan, SILENT),
        ("SOLVED", 0, "false SOLVED"),
        ("INFEASIBLE", 0, "false INFEASIBLE"),
    ],
)
def test_a_sample_with_missing_data_must_fail(status, gradient, fault):
    trial = PitfallTrial(recipe := first("missing"))
    findings = trial.judge_point(np.nan_to_num(trial.model.answer()))
    finding = next(f for f in findings if not f.defined)
    result = Result(recipe, 0, status, 0, gradient, finding)
    assert result.fault == fault
    assert summary([result])["convex feasible games solved"] == "-"


def test_an_error_is_a_fault_of_the_whole_batch(monkeypatch):
    def fail(*_):
        raise RuntimeError("not positive definite")

    monkeypatch.setattr(tg.AMPAL, "forward", fail)
    results = run.run_batch(first("poles"))
    assert [r.fault for r in results] == [RAISED] * 16
    assert "not positive definite" in str(results[0])


def test_every_fourth_seed_gives_a_batch_that_can_be_replayed():
    recipes = run.select(1, 8, ["group=pitfalls"])
    assert [recipe.seed for recipe in recipes] == [4, 8, 12, 16, 20, 24, 28, 32]
    assert {recipe.family for recipe in recipes} == set(PITFALLS)
    for recipe in recipes:
        assert run.select(recipe.seed, 1, [f"family={recipe.family}"]) == [recipe]


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("family", PITFALLS)
def test_no_family_gets_a_false_status_or_a_silently_wrong_gradient(family, dtype):
    variants, sizes = PITFALLS[family]
    recipe = first(family, dtype, variant=variants[0], size=sizes[-1])
    results = run.run_batch(replace(recipe, linear_solver="auto"), time_limit=3)

    wrong = [r for r in results if r.fault in (*FALSE_STATUSES, SILENT, RAISED)]
    assert [str(r) for r in wrong] == []
