"""`lfbp qualify`: model-assisted probability of detection, from flaws that are projected into the user's scan."""
