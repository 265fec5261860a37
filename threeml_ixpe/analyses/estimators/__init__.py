"""PCUBE and the analytic maximum-likelihood estimator, for the events of an aperture."""
