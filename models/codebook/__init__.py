"""The k-NN codebook. docs/codebook.md has the method."""
