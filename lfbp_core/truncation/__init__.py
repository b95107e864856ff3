"""Objects that reach past the volume.

Passes and iterative methods project the volume and compare it with the scan. Matter outside the volume would spoil
that. So they work on a larger grid, use only rays that stay inside it, and subtract what cannot be avoided.
"""
