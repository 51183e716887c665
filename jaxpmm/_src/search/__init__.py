"""Graphs, beam search, lattices, confusion networks and scoring."""
