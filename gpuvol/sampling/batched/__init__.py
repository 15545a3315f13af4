"""FastRegVol's trials, many at a time, with the same law. Start at `draws`."""
