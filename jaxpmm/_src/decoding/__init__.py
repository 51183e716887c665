"""Beam search, on the host."""
