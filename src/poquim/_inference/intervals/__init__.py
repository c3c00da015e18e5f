"""Intervals for quantities: by the region, the profile likelihood or the jackknife."""
