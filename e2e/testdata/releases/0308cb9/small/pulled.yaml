epoch: 3s
heartbeat: 1s
rps: 2
spread:
  after: 7
  run: 9
nodes:
  - name: a
    address: udp://127.0.0.1:1
    public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
    next_key: Hb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
    partitions: [x, "1"]
    location: [1.0, 2.0]
    weight: 2.5
    gateway: [192.0.2.1, "2001:db8::1"]
    subnets: [10.0.0.0/8]
  - name: b
    address: tcp://127.0.0.1:2
    public_key: Ib9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
    partitions: [default]
    location: [50.0, 60.0]
  - name: self
    address: udp://127.0.0.1:14420
    public_key: 4oImArfjRAoRLZ8Exwi0E/emvpOv97U5hGgQ8USnF7s=
    partitions: [alone]
origins:
  - prefix: /
    addresses: ["udp://127.0.0.1:4"]
  - prefix: /a%20b
    addresses: ["udp://127.0.0.1:3"]
    immutable: true
    public_key:
      - MCowBQYDK2VwAyEAJb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
  - prefix: /web
    host: shop.example
    http: https://origin.example/x
    egress: [a]
underlay:
  sites:
    - name: s
      nodes: [b]
      origins: ["udp://127.0.0.1:3"]
      regional: true
  links:
    - from: a
      to: s
      cost: 2.0
