"""The public functions and classes. Import them from `gpuvol` itself."""
