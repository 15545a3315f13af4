"""What is read from a pool before any draw. Start at `prepared`."""
