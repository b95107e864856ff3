"""The user's choices: as flags, as keywords and as plain values."""
