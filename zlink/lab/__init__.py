"""Experiments, on the same codes and adversaries that the daemons run."""
