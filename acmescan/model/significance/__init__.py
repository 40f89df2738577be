"""P-values of pairs and of genes, and q-values."""
