"""The ways in which `ProximalDistance` takes weights into a set, one to a file. `choice.py` picks among them."""
