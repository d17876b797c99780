"""What the method "curvature" learns about the loss while the model trains."""
