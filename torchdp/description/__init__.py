"""What a clustering found, in words: `describe` and its table."""
