"""Bring a model into the frame of its position priors."""
