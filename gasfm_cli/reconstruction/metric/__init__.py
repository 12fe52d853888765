"""What gives a model its scale and its place: camera rigs, and position priors."""
