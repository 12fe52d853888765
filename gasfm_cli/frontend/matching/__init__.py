"""Match the features of two photos by their descriptors, and verify the matches by two-view geometry."""
