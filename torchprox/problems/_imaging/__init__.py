"""Inverse problems in imaging: `restore`, and `generative_inverse` with a generator as the prior."""
