"""The recurrent network, which improves its own estimate of a whole scene in many passes."""
