base: iecdn
about: The iecdn scenario with 10 to 20 requests a second. Objects this small fill no link. The paper's figures are for 10.
sweep: {key: rate, values: [10, 12, 14, 16, 18, 20]}

paper:
  - {metric: mean_download_ms, strategy: nearest-replica, against: flat-cdn, cut: 46}
  - {metric: traffic_mb, strategy: nearest-replica, against: flat-cdn, cut: 19}
