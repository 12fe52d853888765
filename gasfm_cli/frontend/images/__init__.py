"""Find photos, read their headers, and decode them."""
