"""The checks that every solution gets, in the workflow and in Python alike."""
