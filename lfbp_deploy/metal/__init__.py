"""Metal artefact reduction, for dense inserts in a light material, which is here called the matrix."""
