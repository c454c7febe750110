"""Structured games, each beside the solver that is made for its kind."""
