"""The sampler: its moves, their tuning, and the export to ArviZ."""
