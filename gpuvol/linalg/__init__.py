"""Dense linear algebra on the host, for matrices of about d × d. Start at `factorizations`."""
