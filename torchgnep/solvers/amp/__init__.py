"""Accelerated mirror-prox, the first phase of every solve."""
