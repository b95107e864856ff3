"""The training subcommands of `lfbp`."""
