"""Rewrites a game with kinks as a smooth one, in which their slopes are variables."""
