"""Pairs of projections and volumes: simulated, read from a folder, or cut from a real scan."""
