"""Linear algebra on batches of systems. It knows nothing of games."""
