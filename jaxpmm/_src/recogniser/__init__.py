"""A trained system: what it holds, how it is stored, and its passes over speech."""
