"""Each ring's white noise and first gain, by which the first fit weights it."""
