"""Other solvers, each set up for a workload. A missing one raises ImportError.

Each function does the work that need not be repeated, and returns the part to be timed.
Tolerances are set so that the answers agree to 1e-5.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from experiments.benchmark.timing import Run, Timed
from experiments.benchmark.workloads import Auction, Quadratic


def daqp(games: Quadratic) -> Run:
    """DAQP's solver for affine variational inequalities, in a loop; forward only."""
    from daqp import solve

    (batch, n), rows = games.q.shape, games.b.shape[-1]
    M, A = games.M.expand(batch, n, n).numpy(), games.A.expand(batch, rows, n).numpy()
    M, A, q = M.copy(), A.copy(), games.q.numpy()
    upper = np.concatenate([np.ones((batch, n)), games.b.numpy()], axis=1)
    lower = np.concatenate([-np.ones(n), np.full(rows, -1e30)])
    sense = np.zeros(n + rows, dtype=np.int32)

    def run() -> Tensor:
        points = [
            solve(M[i], q[i], A[i], upper[i], lower, sense, is_avi=True)[0]
            for i in range(batch)
        ]
        return torch.from_numpy(np.stack(points))

    return run


def _with_backward(layer: Callable[[Tensor], Tensor], q: Tensor) -> Run:
    def run() -> Tensor:
        x = layer(q.detach().requires_grad_())
        x.square().sum().backward()
        return x.detach()

    return run


def _identity(games: Quadratic) -> Tensor:
    batch, n = games.q.shape
    return torch.eye(n, dtype=torch.float64).expand(batch, n, n)


def proxqp(games: Quadratic, all_cores: bool = False) -> Run:
    """ProxQP's layer, forward and backward. By itself it takes half of the cores."""
    from proxsuite.torch.qplayer import QPFunction

    G, ones = torch.cat([games.A, _identity(games)], 1), torch.ones_like(games.q)
    lower = torch.cat([torch.full_like(games.b, -1e20), -ones], 1)
    upper, none = torch.cat([games.b, ones], 1), games.q.new_empty(0)
    layer = QPFunction(eps=1e-7, omp_parallel=True)
    run = _with_backward(
        lambda q: layer(games.M, q, none, none, G, lower, upper)[0], games.q
    )
    cores = 2 * torch.get_num_threads()
    return patch("os.cpu_count", lambda: cores)(run) if all_cores else run


def qpth(games: Quadratic) -> Run:
    """The layer of qpth, forward and backward."""
    from qpth.qp import QPFunction

    G = torch.cat([games.A, _identity(games), -_identity(games)], 1)
    ones, none = torch.ones_like(games.q), games.q.new_empty(0)
    h = torch.cat([games.b, ones, ones], 1)
    layer = QPFunction(verbose=-1, check_Q_spd=False)
    return _with_backward(lambda q: layer(games.M, q, G, h, none, none), games.q)


def cvxpylayers(games: Quadratic) -> Run:
    """A CVXPY layer, forward and backward. Parsing and factoring M are not timed."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    rows, n = games.A.shape[-2:]
    x = cp.Variable(n)
    root, q, A, b = (cp.Parameter(shape) for shape in ((n, n), n, (rows, n), rows))
    cost = cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x)
    problem = cp.Problem(cost, [A @ x <= b, x <= 1, x >= -1])
    layer = partial(
        CvxpyLayer(problem, [root, q, A, b], [x]), solver_args={"eps": 1e-8}
    )
    factor = torch.linalg.cholesky(games.M).mT
    return _with_backward(lambda v: layer(factor, v, games.A, games.b)[0], games.q)


def nashopt(games: Auction, count: int) -> Run:
    """NashOpt's ``GNEP.solve`` for each of the first ``count`` games; forward only.

    Each solve compiles its game, and reports the time for that, which is left out.
    """
    from nashopt import GNEP

    def problem(i: int) -> Any:
        gains, amounts, barriers, budgets, capacities = (
            v[i].numpy() for v in vars(games).values()
        )
        shape = len(gains), len(amounts)

        def cost(bidder: int, x: Any) -> Any:
            bids = x.reshape(shape)
            shares = amounts * bids[bidder] / (barriers + bids.sum(0))
            return (bids[bidder] - gains[bidder] * shares).sum()

        sums = np.concatenate(
            [
                np.kron(np.eye(shape[0]), np.ones(shape[1])),
                np.tile(np.eye(shape[1]), shape[0]),
            ]
        )
        limits = np.concatenate([budgets, capacities])
        return GNEP(
            [shape[1]] * shape[0],
            [partial(cost, bidder) for bidder in range(shape[0])],
            g=lambda x: sums @ x - limits,
            ng=len(limits),
            lb=np.zeros(sums.shape[1]),
            variational=True,
        )

    problems = [problem(i) for i in range(count)]

    def run() -> Timed:
        solutions = [game.solve(verbose=0) for game in problems]
        seconds = sum(s.stats.elapsed_time - s.stats.jax_jit_time for s in solutions)
        return Timed(torch.tensor(np.stack([s.x for s in solutions])), seconds)

    return run
