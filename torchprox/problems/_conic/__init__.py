"""The models of CVXPY, by splitting on their cones or through an SDP."""
