"""Discriminative criteria, I-smoothing and the extended Baum-Welch update."""
