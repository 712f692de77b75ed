"""Each detector's noise spectrum, measured from what a solution leaves of the data."""
