"""Comparisons and summaries of a posterior, for any outcome."""
