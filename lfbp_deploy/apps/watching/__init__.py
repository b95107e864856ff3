"""Unattended reconstruction of the scans that appear in a folder."""
