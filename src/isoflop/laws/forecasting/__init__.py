"""What a law answers: forecasts, backtests, comparisons and the next runs."""
