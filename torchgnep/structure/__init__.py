"""Explicit Jacobians of callbacks, from their structure and few autograd products."""
