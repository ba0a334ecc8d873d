"""Methods that find phases. Each has the interface of method.py."""
