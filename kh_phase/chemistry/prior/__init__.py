"""How likely a model is as chemistry, by tables that were fitted to published structures."""
