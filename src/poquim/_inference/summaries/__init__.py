"""The tables and cautions that describe a fit."""
