"""Praat's and ELAN's files."""
