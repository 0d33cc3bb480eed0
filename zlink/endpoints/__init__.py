"""What feeds and drains a link: files, standard streams, TCP, UDP and packet devices."""
