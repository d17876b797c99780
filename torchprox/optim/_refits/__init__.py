"""The method "curvature": `one_shot`'s fit, on the inputs that the model has lately trained on."""
