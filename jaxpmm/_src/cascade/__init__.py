"""A cascade of fMPE layers, trained by lattice-free MMI."""
