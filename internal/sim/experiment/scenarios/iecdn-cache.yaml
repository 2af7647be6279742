base: iecdn
about: The iecdn scenario with servers that cache 10 to 500 objects. The paper's figures are for 100 objects, which are 400 packets.
sweep: {key: cache_packets, values: [40, 200, 400, 800, 2000]}

paper:
  - {metric: mean_download_ms, strategy: nearest-replica, against: flat-cdn, cut: 46}
  - {metric: traffic_mb, strategy: nearest-replica, against: flat-cdn, cut: 19}
