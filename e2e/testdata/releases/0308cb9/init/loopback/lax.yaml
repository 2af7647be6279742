name: "lax"
directory: network.yaml
key: "lax.key"
listen: ["unix://lax.sock", "udp://127.0.0.1:7002"]
admin: 127.0.0.1:9002
cache: {size: 256MiB, policy: hotcold}
