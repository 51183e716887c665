"""Linear speaker transforms: MLLR and CMLLR."""
