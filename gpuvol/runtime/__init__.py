"""Services that every layer uses: compilation, threads, memory, progress and messages."""
