package sitetest

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	// Some tests wait out a timer of the product, and on a small machine they would leave no turn for the others.
	// A -parallel on the command line still counts, since that is parsed later.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}
