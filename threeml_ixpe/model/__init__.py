"""astromodels objects to arrays; the only place that knows astromodels' quirks."""
