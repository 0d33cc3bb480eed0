"""The paper's bounds, and the capacity of the random Z-channel. No I/O."""
