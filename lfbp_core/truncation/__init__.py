"""Truncation: objects that reach past the volume, sideways (lateral) or along the axis (the long-object problem).

Iterative methods project the volume and compare it with the scan. Matter outside the volume would spoil that. So
they work on a padded grid, use only the rays that stay inside it, and subtract an estimate of the rest.
"""
