"""Forecasts of benchmark scores and of further losses."""
