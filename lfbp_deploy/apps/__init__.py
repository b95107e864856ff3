"""The ways in: Python, the command line, the page and the watcher."""
