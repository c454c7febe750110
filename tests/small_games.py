"""Games that can be solved by hand, and shorthands for testing with them.

In the game G, p minimises p**2 / 2 + p q - a[0] p and q minimises q**2 - a[1] q, and
they share p + q <= c. Its Jacobian is not symmetric, so a missing transpose shows.
With a = (3, 4):

            x                         lam    dx/dc       dp/da        dq/da
    c < 3   ((c - 1)/2, (c + 1)/2)    3 - c  (1/2, 1/2)  (1/2, -1/2)  (-1/2, 1/2)
    c > 3   (1, 2)                    0      (0, 0)      (1, -1/2)    (0, 1/2)
"""

import torch
from torch.autograd.functional import jacobian

import torchgnep as tg

M_OF_G = [[1.0, 1.0], [0.0, 2.0]]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def close(actual, expected, atol=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def slopes(output, *inputs):
    """The gradients of ``output.sum()``; the graph is kept."""
    found = torch.autograd.grad(output.sum(), inputs, retain_graph=True)
    return found[0] if len(inputs) == 1 else found


def derivative(function, value):
    return jacobian(function, double(value))


def players_of_g(a=None, *, domains=(None, None), scales=(1, 1)):
    a = double([3, 4]) if a is None else a
    return {
        "p": tg.Player(
            (),
            lambda x: scales[0] * x["p"] * (x["p"] / 2 + x["q"] - a[..., 0]),
            domains[0],
        ),
        "q": tg.Player(
            (), lambda x: scales[1] * x["q"] * (x["q"] - a[..., 1]), domains[1]
        ),
    }


def cap(c, **options):
    return tg.Inequality(lambda x: x["p"] + x["q"] - c, **options)


def game_g(a=None, c=2.0, **options):
    """G from costs and a constraint function."""
    a = double([3, 4]) if a is None else a
    batch_shape = torch.broadcast_shapes(a.shape[:-1], getattr(c, "shape", ()))
    return tg.Game(players_of_g(a, **options), {"cap": cap(c)}, batch_shape=batch_shape)


def quadratic_g(a=None, c=2.0, *, domains=(None, None), scales=(1, 1)):
    """G from matrices. Its multiplier has a last axis of one row."""
    a = double([3, 4]) if a is None else a
    scales, c = a.new_tensor(scales), torch.as_tensor(c, dtype=a.dtype, device=a.device)
    return tg.QuadraticGame(
        scales[:, None] * a.new_tensor(M_OF_G),
        -scales * a,
        {"p": 1, "q": 1},
        list(domains),
        {"cap": tg.LinearInequality([[1, 1]], c[..., None])},
    )


def alone(cost, domain=None, constraints=None, **options):
    """One scalar player "x", whose cost is given as a function of its variable."""
    player = tg.Player((), lambda x: cost(x["x"]), domain)
    return tg.Game({"x": player}, constraints, **options)


def pennies(theta):
    """A bilinear game on the unit square. Its equilibrium is (1/2, theta)."""
    return tg.Game(
        {
            "p": tg.Player((), lambda x: x["p"] * (x["q"] - theta), tg.Box(0, 1)),
            "q": tg.Player((), lambda x: x["q"] * (0.5 - x["p"]), tg.Box(0, 1)),
        }
    )


class Disc(tg.Domain):
    """A domain as a user would write it: a ball around zero."""

    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return x * self.radius / x.norm(dim=-1, keepdim=True).clamp(min=self.radius)
