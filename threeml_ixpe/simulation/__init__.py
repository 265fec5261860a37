"""Events drawn from a model."""
