name: "sea"
directory: network.yaml
key: "sea.key"
cache: {size: 256MiB, policy: hotcold}
