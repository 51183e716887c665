"""Building the graphs that the search walks."""
