"""Results as text, JSON, pictures and HTML."""
