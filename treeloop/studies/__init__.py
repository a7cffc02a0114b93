"""Many runs, and the theory beside them: design, sweep, compare and reproduce."""
