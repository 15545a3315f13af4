"""Where the rows live: each form of `gpuvol.protocol`."""
