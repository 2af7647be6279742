about: >-
  R-iCDN's experiment on a generated backbone of 8 core and 24 two-homed sites. The catalogue, requests and cache
  budget are the paper's; the map, the delays and the reading of its baselines are ours.
strategies: [routed, hierarchical-cdn, flat-cdn]
sweep: {key: core_cache, values: [1, 10]} # a regional cache's size, in edge caches

topology: two-tier
regional: ["core*"]
edges: ["*"]
origin_at: ["core*"]
origin_delay: 1ms
policy: lru
cache_packets: 1
cache_budget: 1.1
epoch: 1m

origins: 8
contents: 625
segments: 1
segment_size: 8000
alpha: 1
downloads: 50000
rate: 1000

paper:
  - {metric: traffic_mb, strategy: routed, against: hierarchical-cdn, cut: 6}
  - {metric: mean_download_ms, strategy: routed, against: flat-cdn, cut: 30}
