"""From a formula and a table to the response, the fixed effects and the random terms."""
