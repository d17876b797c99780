"""Update rules and iterations. Solvers, problems and optimizers call them."""
