"""Fits any law: one objective, one solver, the draws of the posterior, and numerical searches."""
