"""Solves under ``torch.func`` transforms and forward-mode AD."""
