"""What the signal is made of: the sky, the dipoles, the terms within and across rings."""
