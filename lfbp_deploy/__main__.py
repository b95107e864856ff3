"""`python -m lfbp_deploy` is the `lfbp` command."""

from lfbp_deploy.cli.main import main

main()
