"""How an operator meets the tensors of a model: the axes of each kind of layer, shared budgets, and shards."""
