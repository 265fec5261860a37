"""Tests of threeml-ixpe."""
