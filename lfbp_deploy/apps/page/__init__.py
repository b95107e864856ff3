"""`lfbp gui`: a local page for the operator, on the public Python names and the commands."""
