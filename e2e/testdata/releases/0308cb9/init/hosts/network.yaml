# The directory. Every node needs the same copy.
epoch: 10s
nodes:
  - name: "sea"
    address: "udp://192.0.2.1:6363"
    public_key: "yVucHRppPbAIl02RevaX3co8sXs3jBgQ61oC4yYylW8="
    partitions: [main]
  - name: "lax"
    address: "tcp://192.0.2.2:7000"
    public_key: "Jcb/tg0mBtSzt7BNMjnfKLP6kvTXYG4OZTFhrEDm9C8="
    partitions: [main]
origins:
  - prefix: "/video"
    addresses: ["udp://192.0.2.9:6363"]
