"""What a decoder observes, defined once for training and for the live path."""
