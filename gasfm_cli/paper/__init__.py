"""The methods of the paper: its recipe, optimisation on one scene, and projective cameras."""
