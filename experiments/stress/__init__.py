"""Random games with known answers, to find false statuses and wrong gradients."""
