base: iecdn
about: The iecdn scenario with 10 to 20 requests a second. Objects this small fill no link.
sweep: {key: rate, values: [10, 12, 14, 16, 18, 20]}
