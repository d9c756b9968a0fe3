"""The basis: its vectors, their compression, and their file."""
