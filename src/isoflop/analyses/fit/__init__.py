"""From points to a `Fit`: which law is reported, and which one forecasts."""
