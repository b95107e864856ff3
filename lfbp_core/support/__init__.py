"""Small tools that every package shares: errors, files, YAML, threads and arrays."""
