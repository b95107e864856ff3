"""`python -m lfbp_deploy` is the `lfbp` command."""

from ._cli import main

main()
