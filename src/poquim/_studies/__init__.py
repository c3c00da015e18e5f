"""The simulation studies behind `poquim simulate`."""
