"""From a study file to a plan of runs, and the folder that keeps their results."""
