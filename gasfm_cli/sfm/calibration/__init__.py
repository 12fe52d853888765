"""Unknown intrinsics: where to start, and which terms of the lens the tracks determine."""
