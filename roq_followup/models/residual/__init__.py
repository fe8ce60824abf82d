"""What the best binary leaves, as wavelets see it."""
