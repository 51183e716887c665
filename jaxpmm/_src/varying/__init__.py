"""Parameters that vary in time: fMPE, pMPE and splines."""
