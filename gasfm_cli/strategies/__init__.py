"""Run the strategy that the options name, and report on its models."""
