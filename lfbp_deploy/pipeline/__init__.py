"""From stored views to line integrals, with the geometry that goes with them. `stacking.prepare_scan` is the way in."""
