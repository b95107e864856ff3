"""What is learned of a scan or a method, other than a volume."""
