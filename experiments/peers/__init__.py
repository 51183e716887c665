"""The same work for jaxpmm and for each peer. A side prepares its data, and returns the work to time."""
