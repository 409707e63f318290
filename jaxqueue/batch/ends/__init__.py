"""Where the line ends: in memory, in a store, or on a cluster that runs lines of its own."""
