"""Mixtures and HMMs fitted to plain arrays."""
