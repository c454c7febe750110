"""Observers of solves: the base class, TensorBoard and the progress bar."""
