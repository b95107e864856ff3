"""What the reports of `qualify` and `analyze` are made of."""
