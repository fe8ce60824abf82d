"""What a model and a fit are, and what all models share: the goal of a run, the weights and the cache of rules."""
