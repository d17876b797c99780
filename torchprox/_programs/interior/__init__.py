"""The interior-point method, for linear and semidefinite programs alike."""
