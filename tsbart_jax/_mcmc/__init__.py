"""The sampler, in pure JAX. It knows nothing of frames, files or threads."""
