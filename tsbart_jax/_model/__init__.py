"""The model: kernels, bases, priors, baselines and tree arrays. It knows nothing of sampling."""
