"""Recordings: holding, simulating and reading them."""
