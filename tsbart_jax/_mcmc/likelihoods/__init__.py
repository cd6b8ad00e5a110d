"""Each likelihood turns its outcome into one weight and one response per cell."""
