"""The built-in readers, from a scanner's files to views as they were stored."""
