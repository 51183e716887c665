"""The network of a hybrid, trained by lattice-free MMI."""
