"""A run in progress against the curves of smaller runs."""
