"""Repeated structure: see a fold in a model, build others from pruned pairs, and choose among them."""
