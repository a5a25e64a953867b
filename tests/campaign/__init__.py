"""Failing disks and kills, against runs and resumes. `run/fault-campaign` runs all; the tests run a sample."""
