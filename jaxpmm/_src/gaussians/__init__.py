"""Statistics, scoring and mixtures, for any precision family."""
