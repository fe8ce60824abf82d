"""What the commands share in writing: to a folder that holds users' files too, and to a terminal that may go away."""
