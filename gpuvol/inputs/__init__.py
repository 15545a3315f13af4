"""The caller's arguments. Every X comes in by `given.recognize`, and all else by `checks`."""
