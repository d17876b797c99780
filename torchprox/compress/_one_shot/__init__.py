"""Fitting the layers of a trained model to their sets, from a few batches."""
