"""fMPE, pMPE and mixture weights that vary in time."""
