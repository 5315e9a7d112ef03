"""From a sweep to laws for the learning rate and batch size."""
