"""The linear complementarity problem."""
