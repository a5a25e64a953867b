"""Measurements on frames and runs, in bounded memory."""
