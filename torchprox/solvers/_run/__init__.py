"""What every solver shares: the loop, the user's variables, scales and bounds."""
