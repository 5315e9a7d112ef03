"""How much compute a variant saves over a baseline."""
