base: abilene
about: >-
  The IECDN paper's table 4 on Abilene, with objects scaled to 32 KB. Two edge servers hang off the best-connected
  router and the origin off the most remote. Routers cache a tenth of what a server does. flat-cdn is the conventional
  CDN; relaxed-model is the paper's section 4 model without link capacities.
strategies: [nearest-replica, flat-cdn, relaxed-model]

origin_at: []
origin_delay: 100ms
edge_servers: 2
edge_delay: 3ms
bandwidth: 10Gbps
policy: lru
cache_packets: 400 # 100 objects
core_cache: 0.1
epoch: 2m
heartbeat: 30s

contents: 10000
segments: 4
segment_size: 8000
alpha: 0.8
downloads: 20000
rate: 10

paper:
  - {metric: mean_download_ms, strategy: nearest-replica, against: flat-cdn, cut: 46}
  - {metric: traffic_mb, strategy: nearest-replica, against: flat-cdn, cut: 19}
