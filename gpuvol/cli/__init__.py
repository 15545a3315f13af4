"""The `gpuvol` command: arguments in, messages out."""
