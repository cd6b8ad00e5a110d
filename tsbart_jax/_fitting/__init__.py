"""From settings and data to a finished fit, as plain functions."""
