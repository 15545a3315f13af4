"""Reading files: from bytes to named columns of cells. Start at `formats`."""
