"""The law of runs that give only their compute, only their size or only their tokens."""
