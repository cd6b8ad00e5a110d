"""The noise of a continuous response, where it changes from row to row."""
