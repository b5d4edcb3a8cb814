"""Samplers for the later dates of a series, whose prior is a dense matrix.

Every value of z costs a factorisation there, so z cannot ride the surface's trajectories as it does
in `TransportSlice`. It takes Metropolis steps between them instead.
"""
