"""Writing results: tables in each format, and plots."""
