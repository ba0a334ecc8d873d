"""Module paths of earlier releases. kh_phase/__init__.py lets Python find them here."""
