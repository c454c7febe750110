"""Setting the number of threads breaks MKL's batched LU, so this needs a process."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import torch
import torchgnep as tg

torch.set_num_threads(2)
torch.manual_seed(0)
M = torch.randn(6, 200, 200, dtype=torch.float64) / 30 + torch.eye(200)
x = torch.randn(6, 200, dtype=torch.float64)
q = (-M @ x[..., None])[..., 0].requires_grad_()
solution = tg.AMPAL(on_failure="raise")(tg.QuadraticGame(M, q, [100, 100]))
solution.x.sum().backward()
assert (solution.stats.newton_steps > 0).all()
torch.testing.assert_close(solution.x, x)
torch.testing.assert_close((q.grad[:, None] @ M)[:, 0], -torch.ones_like(x))
"""


def test_large_dense_games_are_solved_after_the_threads_are_set():
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, check=True, timeout=100)
