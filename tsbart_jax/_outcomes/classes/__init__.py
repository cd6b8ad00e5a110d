"""Two classes or more."""
