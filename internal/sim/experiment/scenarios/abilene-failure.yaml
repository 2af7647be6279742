about: >-
  One download while a link is broken (figure 5 of the iCDN paper). The times of the failure are the paper's; the link,
  the content and the consumer's pace are ours. There, best-route and ASF stop for all 13 s and c-strategy carries on.
base: abilene
edges: sea
contents: 1
segments: 6000
downloads: 1
warm_up: 0
pace: 5ms
link: den-kcy
link_down: [5s, 18s]
