"""Building blocks for compiled kernels: the cache, vector types, elementary functions and noise."""
