"""`NetworkGibbs`: a file for each of the paper's blocks, the re-solving moves, and their tuning."""
