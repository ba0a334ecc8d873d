"""Where hydrogen atoms go, and the ties that hold them there."""
