"""`Demonstrations`, and their stacked arrays."""
