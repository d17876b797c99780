"""Finding the channels that belong together, removing idle ones, and putting lighter layers in place."""
