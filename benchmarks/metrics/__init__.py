"""The measures of a separation. See docs/metrics.md."""
