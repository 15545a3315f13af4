"""Test-only tools: exact laws, and what stands in for a GPU."""
