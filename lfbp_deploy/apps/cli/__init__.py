"""The `lfbp` command, and the runtime's subcommands."""
