"""From R's text to typed columns and terms, with what they learned kept for new rows."""
