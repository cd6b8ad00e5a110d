"""The kinds of outcome, each in one folder with all that is particular to it."""
