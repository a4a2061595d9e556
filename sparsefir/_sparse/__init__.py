"""Design for sparse plants, with a certificate that is as sparse as the network."""
