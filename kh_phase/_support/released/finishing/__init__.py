"""Nothing lives here. It keeps a module name that released programs may import."""
