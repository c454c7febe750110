"""The user's callbacks as guests: tried once, called with care, and audited."""
