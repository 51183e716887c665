"""Finished work, kept under a name for its inputs and code, and shared among processes."""
