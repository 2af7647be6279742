about: A generated network of 1,000 nodes in 50 partitions.
topology: random 1000
partition_size: 20
strategies: [c-strategy, best-route]
downloads: 4000
rate: 400
