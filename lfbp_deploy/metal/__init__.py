"""Metal artefact reduction, for a light part with dense inserts."""
