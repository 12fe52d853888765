"""Small sets of views: plan them, predict their poses, solve them, and join them."""
