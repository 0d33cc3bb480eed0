"""The sender, the channel proxy and the receiver, their settings, and their launcher."""
