"""What labels buy when all are known: losses, their plots, and generated data to try."""
