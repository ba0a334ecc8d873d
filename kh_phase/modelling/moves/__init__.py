"""The proposers. Each file suggests one kind of change, and the score alone decides whether it is kept."""
