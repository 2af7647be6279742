about: Abilene, where half the viewers stop at a random segment.
base: abilene
stop_early: 0.5
