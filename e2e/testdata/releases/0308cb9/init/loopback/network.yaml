# The directory. Every node needs the same copy.
epoch: 10s
nodes:
  - name: "sea"
    address: "udp://127.0.0.1:7001"
    public_key: "DWbWjluFEWjfOh8+qW5WrWGpijr9jb/1jeWnOuOsn+w="
    partitions: [main]
  - name: "lax"
    address: "udp://127.0.0.1:7002"
    public_key: "RSeftBIIwjyFkN2fsrjDMnM7gMTMq97tmZ4MUpAqvU8="
    partitions: [main]
  - name: "den"
    address: "udp://127.0.0.1:7003"
    public_key: "cNqX9TXs+q3wkX4ySrn6sU2tKP8t/hgsBJVeD9w5PeQ="
    partitions: [main]
origins:
  - prefix: "/video"
    addresses: ["udp://127.0.0.1:7100"]
