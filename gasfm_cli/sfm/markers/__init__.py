"""Give a finished model its scale from printed markers."""
