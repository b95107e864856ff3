"""`python -m lfbp_deploy` is the `lfbp` command."""

from lfbp_deploy.apps.cli.main import main

main()
