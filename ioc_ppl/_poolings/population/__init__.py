"""A hierarchy: each member has weights of its own, drawn from one distribution."""
