"""Cuts that other tools made before the file reached us."""
