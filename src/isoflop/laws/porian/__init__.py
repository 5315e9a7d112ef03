"""The estimator of Porian et al.: power laws through the minima of IsoFLOP curves."""
