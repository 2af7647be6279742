base: iecdn
about: The iecdn scenario with servers that cache 10 to 500 objects.
sweep: {key: cache_packets, values: [40, 200, 400, 800, 2000]}
