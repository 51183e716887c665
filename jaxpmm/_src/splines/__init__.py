"""Variable-parameter HMMs: means and variances that are splines."""
