"""Finding a corpus's parts on disk, and checking them."""
