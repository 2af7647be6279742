package fw_test

import (
	"slices"
	"testing"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

// askThreeWays sends three Interests that /a/1 satisfies, each with its token.
func askThreeWays(router *fwtest.Peer, firstNonce uint32, tokens []string) {
	interests := []ndn.Interest{{Name: name("/a"), CanBePrefix: true}, {Name: name("/a/1")}, {Name: name("/a/1"), MustBeFresh: true}}
	for i, interest := range interests {
		interest.Nonce = firstNonce + uint32(i)
		frame := ndn.Frame{Payload: interest.Append(nil)}
		if tokens[i] != "" {
			frame.PitToken = []byte(tokens[i])
		}
		router.Send(frame)
	}
}

func expectTokens(t *testing.T, router *fwtest.Peer, want ...string) {
	t.Helper()
	var got []string
	for _, packet := range router.Take() {
		got = append(got, string(packet.PitToken))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("the replies have the tokens %q, want %q", got, want)
	}
}

func TestDataGoesOutOnceForEachToken(t *testing.T) {
	for _, c := range []struct{ sent, want []string }{
		{[]string{"x", "y", "z"}, []string{"x", "y", "z"}},
		{[]string{"", "", ""}, []string{""}},
		{[]string{"", "y", ""}, []string{"", "y"}},
		{[]string{"x", "y", "x"}, []string{"x", "y"}},
	} {
		b, router, producer := line(t, fw.Config{})
		other := b.Neighbour()
		askThreeWays(router, 10, c.sent)
		askThreeWays(other, 20, c.sent)
		producer.Answer("/a/1")
		expectTokens(t, router, c.want...)
		expectTokens(t, other, c.want...)
	}
}

func TestNacksAndCacheHitsReturnEachToken(t *testing.T) {
	tokens := []string{"x", "y", "z"}
	_, router, producer := line(t, fw.Config{})
	askThreeWays(router, 10, tokens)
	for _, asked := range producer.Take() {
		producer.Refuse(asked, ndn.NackNoRoute)
	}
	expectTokens(t, router, tokens...)

	router.Ask("/a/1")
	producer.Answer("/a/1")
	router.Expect("Data /a/1")
	askThreeWays(router, 20, tokens)
	expectTokens(t, router, tokens...)
}
