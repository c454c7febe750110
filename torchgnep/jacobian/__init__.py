"""The Jacobian of the optimality conditions, and linear systems with it."""
