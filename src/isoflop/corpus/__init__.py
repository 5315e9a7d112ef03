"""Text to token files, and the order in which sequences are drawn from them."""
