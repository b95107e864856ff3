"""The solver that total variation and `passes: auto` share, and their priors."""
