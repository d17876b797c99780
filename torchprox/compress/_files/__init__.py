"""Writing a compressed model to a file or a folder, and reading it back."""
