package randomevict_test

import (
	"testing"

	"example.com/myicdnd/randomevict"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
)

func TestContract(t *testing.T) { fwtest.CheckPolicy(t, randomevict.Type(), fw.Params{"samples": "3"}) }
