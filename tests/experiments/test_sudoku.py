import numpy as np
import torch
from scipy.linalg import null_space

from experiments import sudoku


def test_the_true_rules_solve_the_puzzles():
    grids = sudoku.all_grids()
    assert len(np.unique(grids, axis=0)) == 288
    rules = torch.tensor(null_space(np.eye(4)[grids].reshape(288, 64) - 1 / 4).T)
    clues, answers = sudoku.puzzles(grids, 8, np.random.default_rng(0))
    solution = sudoku.fill_in(clues, rules, torch.zeros(40), 100.0)
    assert sudoku.share_solved(solution.x, answers) == 1


def test_training_gets_away_from_contradictory_rules(tmp_path):
    options = ["--steps", "25", "--batch", "4", "--tests", "1", "--out", str(tmp_path)]
    results = sudoku.main(options)
    assert results["first rules contradictory"]
    assert results["last loss"] < 0.8 * results["first loss"]
    assert (tmp_path / "sudoku.png").exists() and list(tmp_path.glob("events.*"))
