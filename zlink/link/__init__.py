"""Drives the protocol over trio streams, and gives programs their API."""
