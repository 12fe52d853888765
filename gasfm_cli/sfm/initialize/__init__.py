"""First poses and intrinsics, from the network's predictions on small windows of views."""
