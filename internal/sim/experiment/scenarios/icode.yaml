about: >-
  iCODE's experiment on a generated transit-stub network, with contents scaled from 1 GB to 32 KB. Each router caches 10
  contents and each provider's CDN server 500, as in the paper. The paper does not say which 500: static-cdn has a fixed
  half, central-cdn the most recent. The rate of requests is ours.
strategies: [swarm, static-cdn, central-cdn, p2p, client-server]

topology: transit-stub
edges: ["stub*"]
partitions: [["stub0.*"], ["stub1.*"], ["stub2.*"], ["stub3.*"], ["stub4.*"]]
origin_at: ["stub*"]
origin_delay: 1ms
policy: lru
cache_packets: 40
server_packets: 2000
epoch: 40s
heartbeat: 10s

origins: 100
contents: 10
segments: 4
segment_size: 8000
alpha: 1
downloads: 20000
rate: 100
warm_up: 0.5

paper:
  - {metric: top_links_mb, strategy: swarm, against: static-cdn, cut: 80}
  - {metric: top_links_mb, strategy: swarm, against: central-cdn, cut: 80}
