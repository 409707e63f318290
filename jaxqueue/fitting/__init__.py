"""From a trace to a description of its job sizes and its arrivals."""
