"""Match some photos again with more effort, where the first matches gave no whole and trustworthy model."""
