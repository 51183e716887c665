"""Subspace Gaussian mixtures: shared full covariances, and one short vector for each state."""
