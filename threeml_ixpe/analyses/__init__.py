"""Analyses that run fits: bins, maps, estimators, forecasts and the ladder."""
