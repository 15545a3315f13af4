"""The public functions, which check their arguments once. Import them from `gpuvol` itself."""
