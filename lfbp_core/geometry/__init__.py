"""Where the source, the detector and the voxels are, and the keys that state it."""
