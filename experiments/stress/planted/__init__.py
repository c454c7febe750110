"""Monotone games, scaled as wholes, with every kind of row and degeneracy."""
