"""What the fits return: estimates, posteriors, their intervals and their files."""
