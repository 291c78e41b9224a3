"""Optimal control problems and the forward solver. Nothing here knows of data."""
