name: "lax"
directory: network.yaml
key: "lax.key"
cache: {size: 256MiB, policy: hotcold}
