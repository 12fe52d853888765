"""`reconstruct --extend`: add photos to a finished model."""
