"""The training loop and the small games that the tests of ``tg.optim`` share."""

import torch

import torchgnep as tg

KINDS = {
    "tensor": lambda x: x,
    "sgd": lambda x: torch.optim.SGD([x], 0.1),
    "adam": lambda x: torch.optim.Adam([x], 0.05),
}


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def leaf(*values):
    return vector(*values).requires_grad_()


def run(play, steps, terms):
    """Take steps on ``terms(step)``: costs, and perhaps inequalities and equalities."""
    for step in range(steps) if isinstance(steps, int) else steps:
        costs, inequalities, equalities, *_ = *terms(step), None, None
        play.zero_grad()
        play.backward(costs, inequalities, equalities=equalities)
        play.step()


def near(found, expected, atol):
    expected = torch.as_tensor(expected, dtype=found.dtype)
    torch.testing.assert_close(found.detach(), expected, atol=atol, rtol=0)


class Mixed:
    """Both kinds of player and of constraint, on minibatches that the step fixes."""

    def __init__(self, monitor=None):
        self.x, self.weights = leaf(0.3, -0.2), leaf(0.5, 0.5)
        self.adam = torch.optim.Adam([self.x], 0.05)
        self.play = tg.optim.AMPAL(
            {"net": self.adam, "adversary": self.weights},
            domains={"adversary": tg.Simplex()},
            monitor=monitor,
        )

    def terms(self, step):
        noise = 0.1 * vector(step, 2 * step + 1).sin()
        risk = self.weights @ (self.x - vector(1, 2) + noise).square()
        caps = self.x + 0.5 + noise if step % 3 != 1 else None
        equalities = {"gap": self.x[0] - self.x[1] + noise[0]}
        return {"net": risk, "adversary": -risk}, {"caps": caps}, equalities

    def run(self, steps):
        run(self.play, steps, self.terms)
        return self

    def record(self):
        return [self.x.detach().clone(), self.play.state_dict()]
