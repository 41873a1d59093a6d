"""Area data, covariance structures, estimators and their large-m behaviour."""
