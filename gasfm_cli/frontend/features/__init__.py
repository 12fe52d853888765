"""Find the features of a photo: the interface of an extractor, SIFT, and the task that runs one."""
