"""A user's model as a document: what its cards and items mean, and editing it after a refinement."""
