"""What a study's design adds to the model: kinship, sample weights and an interaction's context."""
