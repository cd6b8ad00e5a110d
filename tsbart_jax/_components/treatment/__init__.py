"""A treatment's effect."""
