"""Runs a method on a scan within a memory budget, on this machine or on a cluster."""
