"""The curve along the target that all rows share."""
