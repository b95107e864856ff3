"""From stored views to line integrals, with the geometry that goes with them. `prepared.py` is the way in."""
