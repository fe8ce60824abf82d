"""What the paper's driver needs beyond the method. None of it is a stable interface."""
