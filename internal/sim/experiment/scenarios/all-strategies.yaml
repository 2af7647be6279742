base: abilene
about: All seven strategies on the abilene workload.
strategies: [c-strategy, routed, nearest-replica, swarm, best-route, asf, multicast]
