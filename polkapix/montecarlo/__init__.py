"""Realizations of the noise, through the same fit."""
