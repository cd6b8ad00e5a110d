"""The sampler's side of each kind of term."""
