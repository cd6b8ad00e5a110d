"""A continuous response."""
