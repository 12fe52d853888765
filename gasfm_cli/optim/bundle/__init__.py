"""Bundle adjustment with errors in pixels, and with intrinsics and rigs among the unknowns."""
