"""Recursions over graphs, and the tying of context-dependent states."""
