"""Gaussian-mixture HMM speech recognisers with structured precisions, in JAX."""
