"""The caller's arguments: X is recognized and opened here, and all else is checked."""
