"""Scene generation, losses and the training loop."""
