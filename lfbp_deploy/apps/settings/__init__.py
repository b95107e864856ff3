"""Options as data: in settings files, in a volume's provenance, and as a command line."""
