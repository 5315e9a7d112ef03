"""The paper's results, recomputed from its authors' data release."""
