"""Model, loss, loop and checkpoints: the only place that imports torch."""
