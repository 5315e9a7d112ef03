"""The statistics: data in, frozen results out. `estimator.fit_law` shows the steps."""
