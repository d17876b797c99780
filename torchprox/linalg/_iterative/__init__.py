"""Methods that know a matrix or a function only by its products or its gradients."""
