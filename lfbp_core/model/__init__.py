"""A trained model as it is stored: its steps, its manifest, and how far a scan may differ from it."""
