"""From stored views to line integrals, with their geometry. `stacking.prepare_scan` is the way in."""
