"""What `lfbp_deploy` exports to Python programs. Each function does what a command does, and shares its code."""
