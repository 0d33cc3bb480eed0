"""The codes: words, steps, the state machine, its strategies, and the baselines. No I/O."""
