"""What the readers give, and how they say what is wrong."""
