"""Checks of a model against its data, as opposed to checks of its chains."""
