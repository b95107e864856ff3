"""Volumes on disk, with their voxel size, provenance and preview."""
