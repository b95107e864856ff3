"""Files: scans are read, and volumes are written and read back."""
