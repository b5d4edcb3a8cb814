"""The Markov chains: their kernels and moves, their adaptation, and the loop that runs them."""
