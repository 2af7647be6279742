about: >-
  Table sizes with 1 to 1,000 origins (figure 6 of the iCDN paper). The workload is ours. There, the baselines' FIB
  grows with the origins and iCDN's stays flat.
base: abilene
contents: 100
sweep: {key: origins, values: [1, 10, 100, 1000]}
