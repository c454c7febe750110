"""Ordinary games that invite a false status, with answers known by algebra."""
