"""Where a reconstruction keeps its arrays and runs its tasks: in memory, or in scratch files and on a cluster."""
