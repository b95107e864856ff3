"""One file for each correction, and a few that they share. `lfbp_deploy/_builtin.py` lists them in order."""
