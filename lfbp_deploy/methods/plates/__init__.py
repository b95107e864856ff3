"""Laminography in the Fourier domain, where projection is a shift-and-add of layers. `layers.py` has the idea."""
