"""From points to laws with intervals. `estimator.Estimator.fit` shows the steps."""
