# A plain forwarder for the origin's producers.
name: origin
listen: ["unix://origin.sock", "udp://127.0.0.1:7100"]
admin: 127.0.0.1:9100
cache: {size: 0}
