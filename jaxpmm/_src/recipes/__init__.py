"""Stages: the loops over data and iterations, and what they store."""
