base: iecdn
about: The iecdn scenario with popularity from flat to steep. The paper's figures are for alpha 0.8.
sweep: {key: alpha, values: [0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]}

paper:
  - {metric: mean_download_ms, strategy: nearest-replica, against: flat-cdn, cut: 46}
  - {metric: traffic_mb, strategy: nearest-replica, against: flat-cdn, cut: 19}
