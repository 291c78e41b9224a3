"""An expert who reacts, by solving the problem again at each step."""
