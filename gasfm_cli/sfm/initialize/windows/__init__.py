"""Small sets of views: plan them, predict their poses, settle them, and join them."""
