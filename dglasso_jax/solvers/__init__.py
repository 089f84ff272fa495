"""The two convex subproblems of an iteration, and their solvers."""
