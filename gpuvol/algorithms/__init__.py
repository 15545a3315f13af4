"""The samplers, each written once. They reach the rows only through the backend protocol."""
