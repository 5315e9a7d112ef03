"""The run table, and the way from files to it. `load.read` shows the steps."""
