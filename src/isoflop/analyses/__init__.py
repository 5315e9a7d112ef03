"""What can be asked of runs: a module or folder for each verb."""
