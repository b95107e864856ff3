"""Geometry that is measured from the views themselves."""
