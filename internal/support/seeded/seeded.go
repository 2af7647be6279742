// Package seeded makes the property tests that import it repeatable. The flag
// -rapid.seed still chooses another seed.
package seeded

import (
	"flag"

	_ "pgregory.net/rapid" // registers the flags set below
)

func init() {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}
