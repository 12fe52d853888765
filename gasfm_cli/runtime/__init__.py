"""What all code runs on: compiled kernels, threads, and timed stages."""
