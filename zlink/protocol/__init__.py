"""Frames, records, and the session logic of the two ends and the proxy. No I/O."""
