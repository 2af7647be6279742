# The topology, the range of cache sizes and the figures under `paper` are the iCDN paper's.
# It gives no workload or node numbering, so those are ours.
about: >-
  Origin load and download time on Abilene (figures 3 and 4 of the iCDN paper). The topology and the range of cache
  sizes are the paper's; the workload and the choice of edges and origin are ours.
strategies: [c-strategy, best-route, asf, multicast]

sites:
  - {name: sea, location: [47.606, -122.332]}
  - {name: snv, location: [37.369, -122.036]}
  - {name: den, location: [39.739, -104.985]}
  - {name: lax, location: [34.052, -118.244]}
  - {name: hou, location: [29.763, -95.363]}
  - {name: kcy, location: [39.114, -94.627]}
  - {name: ind, location: [39.768, -86.158]}
  - {name: atl, location: [33.749, -84.388]}
  - {name: chi, location: [41.850, -87.650]}
  - {name: was, location: [38.895, -77.036]}
  - {name: nyc, location: [40.714, -74.006]}
links: # without a delay, a link has that of its great circle at 200 km/ms
  - between: [sea, snv]
  - between: [sea, den]
  - between: [snv, den]
  - between: [snv, lax]
  - between: [lax, hou]
  - between: [den, kcy]
  - between: [kcy, hou]
  - between: [kcy, ind]
  - between: [hou, atl]
  - between: [ind, chi]
  - between: [ind, atl]
  - between: [atl, was]
  - between: [chi, nyc]
  - between: [was, nyc]
bandwidth: 1Gbps
queue: 1000
origin_at: nyc
origin_delay: 20ms
edges: [sea, lax, kcy]
edge_delay: 1ms
cache_packets: [100, 1000]

contents: 200
segments: [10, 90]
segment_size: 1000
alpha: 0.8
downloads: 6000
rate: 10
warm_up: 0.2
window: 16

paper:
  - {metric: origin_interests, strategy: c-strategy, against: best-route, cut: 35}
  - {metric: origin_interests, strategy: c-strategy, against: asf, cut: 35}
  - {metric: mean_download_ms, strategy: c-strategy, against: best-route, cut: 47}
  - {metric: mean_download_ms, strategy: c-strategy, against: asf, cut: 47}
