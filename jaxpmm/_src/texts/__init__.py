"""Reading text as people write and save it."""
