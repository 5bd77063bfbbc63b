"""Private: array files, and writing any file atomically."""
