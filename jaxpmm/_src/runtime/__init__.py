"""The graph of systems, the cache and sweeps. It knows no method."""
