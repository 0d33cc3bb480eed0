"""Who picks the errors, and the channel that holds them to the model. No I/O."""
