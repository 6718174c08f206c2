"""From a platform's records to a market: reading logs, and fitting them."""
