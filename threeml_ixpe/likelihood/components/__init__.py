"""What makes events: the model's sources and the backgrounds, each as a few terms."""
