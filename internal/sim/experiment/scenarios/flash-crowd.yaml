about: Abilene, where for a minute 50 more consumers a second want one new content.
base: abilene
flash_crowd: {from: 4m, until: 5m, rate: 50}
