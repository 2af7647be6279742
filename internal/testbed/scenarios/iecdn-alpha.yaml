base: iecdn
about: The iecdn scenario with popularity from flat to steep.
sweep: {key: alpha, values: [0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]}
