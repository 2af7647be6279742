package roundrobin_test

import (
	"testing"

	"example.com/myicdnd/roundrobin"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
)

func TestContract(t *testing.T) { fwtest.CheckStrategy(t, roundrobin.Type(), nil) }

func TestTakesTurns(t *testing.T) {
	b := fwtest.New(t, fw.Config{Strategy: roundrobin.Type()})
	first, second, third := b.Neighbour().Serve("/", 1), b.Neighbour().Serve("/", 2), b.Neighbour().Serve("/", 3)
	consumer := b.App()
	for _, name := range []string{"/a", "/b", "/c"} {
		consumer.Ask(name)
	}
	second.Expect("Interest /a", "Interest /c")
	first.Expect("Interest /b")
	third.Expect()
}
