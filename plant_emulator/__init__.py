"""A stand-in for the plant and its control system. Its commands are public; its Python is not."""
