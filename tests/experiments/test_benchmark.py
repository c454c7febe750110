import pytest
import torch

import torchgnep as tg
from experiments.benchmark import __main__ as benchmark
from experiments.benchmark.families.layer import Layer
from experiments.benchmark.timing import Measurement, race
from experiments.benchmark.workloads import Auction, Cournot, Draw, Quadratic, moved


@pytest.mark.parametrize("stiff", [False, True])
def test_cournot_matches_bisection_with_few_products(stiff):
    # Plain steps would need thousands on the stiff game.
    game = Cournot.draw(Draw(0), 5000, stiff)
    solution = game.step()
    torch.testing.assert_close(solution.x, game.exact(), atol=1e-8, rtol=0)
    assert solution.stats.gradient_evaluations + solution.stats.jacobian_products < 120


@pytest.mark.parametrize("skew", [True, False])
@pytest.mark.parametrize(("kernel", "most"), [("0", 1.2), ("1", 1.5)])
def test_most_quadratic_games_need_one_newton_step(skew, kernel, most, monkeypatch):
    # The kernel's opening is shorter, since a second step costs only its own sample.
    monkeypatch.setenv("TORCHGNEP_KERNEL", kernel)
    solution = Quadratic.draw(Draw(0), 10, 5, 25, 64, skew).step()
    assert solution.converged.all()
    assert solution.stats.newton_steps.double().mean() < most


def test_a_warm_start_needs_no_amp_step_and_few_newton_steps():
    games = Quadratic.draw(Draw(0), 10, 5, 25, 16)
    near = moved(games, Draw(1), 0.01)
    warm, cold = near.step(games.step()), near.step()
    torch.testing.assert_close(warm.x, cold.x)
    assert warm.stats.inner_iterations.max() == 0
    assert warm.stats.newton_steps.double().mean() < 2


def test_infeasible_samples_end_as_early_as_the_others(monkeypatch):
    monkeypatch.setenv("TORCHGNEP_KERNEL", "0")  # The kernel's samples wait for none.
    bad = torch.arange(16) % 4 == 0
    solution = Quadratic.draw(Draw(0), 10, 5, 25, 16).with_infeasible(bad).step()
    assert torch.equal(solution.status, bad * tg.Status.INFEASIBLE)
    assert len(solution.stats.inner_iterations.unique()) == 1


def test_moreau_and_the_layer_solve_the_same_programs():
    pytest.importorskip("moreau.torch")
    programs = Layer.draw(Draw(0), 12, 4)
    assert programs.right(programs.step(tg.AMPAL()), programs.peer()()).all()


def test_no_bidder_of_an_auction_has_regret():
    games = Auction.draw(Draw(0), 2)
    assert (
        tg.verify(games.game(games.gains), games.step(), starts=1).max_regret.max()
        < 1e-8
    )


def test_a_race_keeps_each_contestants_answer():
    results = race({"one": lambda: torch.ones(1), "zero": lambda: torch.zeros(1)}, 1)
    assert [result.answer.item() for result in results.values()] == [1, 0]


def test_no_contestant_changes_the_threads_of_the_next(monkeypatch):
    threads = torch.tensor(4)
    monkeypatch.setattr(torch, "get_num_threads", threads.item)
    monkeypatch.setattr(torch, "set_num_threads", threads.fill_)
    results = race({"meddler": lambda: threads.fill_(1), "next": threads.clone}, 1)
    assert results["next"].answer == 4


def test_figures_have_two_digits_and_stand_once(monkeypatch, capsys):
    ours = Measurement(torch.zeros(1), 2.907, 1025e6)
    slow = Measurement(torch.zeros(1), 70.2, 0.4e6)
    fast = Measurement(torch.zeros(1), 0.96, 24.2e6)
    rows = [("game", "slow", ours, slow, 0.0), ("game", "fast", ours, fast, 0.0)]
    monkeypatch.setattr(benchmark, "GROUPS", {"game": lambda options: rows})
    benchmark.main(["--only", "game"])
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "| game | slow | 0.041 | 2,900 | 1,000 | 0 | 0e+00 |",
        "| game | fast | 3.0 |  |  | 24 | 0e+00 |",
    ]
