name: "den"
directory: network.yaml
key: "den.key"
listen: ["unix://den.sock", "udp://127.0.0.1:7003"]
admin: 127.0.0.1:9003
cache: {size: 256MiB, policy: hotcold}
