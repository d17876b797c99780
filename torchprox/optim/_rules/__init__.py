"""How a weight reaches its set in training: the rules, what they need of each structure, and the choice among them."""
