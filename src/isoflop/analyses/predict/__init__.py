"""From a law and a question about a budget, a loss or a size to a forecast."""
