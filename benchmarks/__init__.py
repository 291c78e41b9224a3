"""Studies of speed and accuracy, and the independent references that they and the tests compare with."""
