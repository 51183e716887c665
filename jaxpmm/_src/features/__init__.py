"""The front end: from samples to frames."""
