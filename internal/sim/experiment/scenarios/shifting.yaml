about: Abilene, where each minute the least popular tenth of the contents becomes the most popular.
base: abilene
shift_every: 1m
