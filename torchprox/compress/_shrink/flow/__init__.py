"""Following the channels of each layer through one run of a model, to learn which can only be removed together."""
