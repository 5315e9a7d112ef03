"""From the run table to IsoFLOP points, and how noisy they are."""
