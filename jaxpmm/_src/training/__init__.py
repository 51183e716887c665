"""The training set as a value, and the passes over it."""
