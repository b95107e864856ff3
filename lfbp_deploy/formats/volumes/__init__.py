"""Reads back the volumes that lfbp has written, and their provenance."""
