name: "sea"
directory: network.yaml
key: "sea.key"
listen: ["unix://sea.sock", "udp://127.0.0.1:7001"]
admin: 127.0.0.1:9001
cache: {size: 256MiB, policy: hotcold}
