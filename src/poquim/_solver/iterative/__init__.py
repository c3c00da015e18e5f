"""The last block solved by conjugate gradients, with its inverse estimated from probes."""
