"""The command behind `make gpu`. It needs torch, pytest and transformers, and neither a network nor any data."""
