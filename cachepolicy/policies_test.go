package cachepolicy_test

import (
	"testing"

	"github.com/icdn-go/icdn/cachepolicy/fifo"
	"github.com/icdn-go/icdn/cachepolicy/hotcold"
	"github.com/icdn-go/icdn/cachepolicy/lru"
	"github.com/icdn-go/icdn/cachepolicy/sieve"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

// kept returns what a cache of three packets holds after one request for each letter.
func kept(t *testing.T, policy fw.PolicyType, requests string) (letters string) {
	b := fwtest.New(t, fw.Config{Policy: policy, Cache: fw.CacheConfig{Bytes: 1 << 20, Packets: 3}})
	consumer, producer := b.App(), b.Neighbour().Serve("/", 0)
	for _, letter := range requests {
		if consumer.Ask("/" + string(letter)); len(producer.Take()) > 0 {
			producer.Answer("/" + string(letter))
		}
	}
	for _, letter := range "abcdef" {
		if erased, _ := b.Engine.Erase(ndn.MustParseName("/"+string(letter)), 1); erased > 0 {
			letters += string(letter)
		}
	}
	return letters
}

func TestWhatEachPolicyKeeps(t *testing.T) {
	want := map[string]string{"fifo": "bcd def", "lru": "acd def", "hotcold": "acd def", "sieve": "acd aef"}
	for _, policy := range []fw.PolicyType{fifo.Type(), lru.Type(), hotcold.Type(), sieve.Type()} {
		if got := kept(t, policy, "abcad") + " " + kept(t, policy, "abcadef"); got != want[policy.Name] {
			t.Errorf("%s keeps %s, want %s", policy.Name, got, want[policy.Name])
		}
	}
}
