"""The precision families, one to a file, and the update that they share."""
