"""The steps of a draw in `fastregvol`: `schedule`, `sweep`, then `settle`."""
