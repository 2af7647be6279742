package mesh_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/internal/web/mesh/meshtest"
)

// warmUp leaves near with an idle connection to far.
func warmUp(t *testing.T, near *mesh.Mesh) {
	t.Helper()
	expectReply(t, near, newPost(t.Context(), strings.NewReader("first")), http.StatusOK, "first")
	daemontest.Eventually(t, "the receipts", func() bool { return near.IsSettled("far") })
}

// postCrowd posts small, large and chunked bodies at once, and returns how many.
func postCrowd(t *testing.T, near *mesh.Mesh) (count int64) {
	var requests sync.WaitGroup
	defer requests.Wait()
	for _, size := range []int{0, 1, 3, 1000, 20_000, 300_000} {
		text := strings.Repeat("abcdefg", size)
		for _, body := range []io.Reader{strings.NewReader(text), &countedBody{Reader: strings.NewReader(text)}} {
			count++
			requests.Go(func() { expectReply(t, near, newPost(t.Context(), body), http.StatusOK, text) })
		}
	}
	return count
}

func TestPostsAfterACrashSucceedOnce(t *testing.T) {
	t.Parallel()
	var tests sync.WaitGroup
	defer tests.Wait()
	for _, scheme := range []string{"udp", "tcp", "tls"} {
		for _, longOutage := range []bool{false, true} {
			// The cases mostly wait, so they all run at once, whatever the number of cores.
			tests.Go(func() {
				t.Run(fmt.Sprint(scheme, " long ", longOutage), func(t *testing.T) { checkCrash(t, scheme, longOutage) })
			})
		}
	}
}

func checkCrash(t *testing.T, scheme string, longOutage bool) {
	network := meshtest.NewNetwork(t, scheme, "near", "far")
	far := network.Start("far", serving(echo))
	near := network.Start("near", serving(http.NotFound)).Mesh
	warmUp(t, near)
	far.Crash()
	// What is written to a connection that is dead but still looks open cannot be proved lost.
	daemontest.Eventually(t, "near to see a connection break", func() bool { return scheme == "udp" || !near.HasLinkUp("far") })
	if longOutage {
		daemontest.Eventually(t, "a ping to go unanswered", func() bool { return near.FindsSilent("far") })
	}
	var served atomic.Int64
	network.Start("far", serving(func(w http.ResponseWriter, r *http.Request) {
		served.Add(1)
		echo(w, r)
	}))
	if posted := postCrowd(t, near); served.Load() != posted {
		t.Errorf("%d requests were served %d times", posted, served.Load())
	}
	daemontest.Eventually(t, "the kept bytes to be released", func() bool { return near.KeptBytes() == 0 })
}

// relayTo puts a UDP relay in front of a node, and returns a switch that drops what the node sends back.
func relayTo(t *testing.T, network *meshtest.Network, name string) (mute *atomic.Bool) {
	entry := network.Directory.Node(name)
	target := netip.MustParseAddrPort(strings.TrimPrefix(entry.Address, "udp://"))
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	daemontest.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	entry.Address = "udp://" + socket.LocalAddr().String()
	mute = new(atomic.Bool)
	go func() {
		var caller netip.AddrPort
		buffer := make([]byte, 64<<10)
		for {
			size, from, err := socket.ReadFromUDPAddrPort(buffer)
			switch {
			case err != nil:
				return
			case from != target:
				caller = from
				_, _ = socket.WriteToUDPAddrPort(buffer[:size], target)
			case !mute.Load():
				_, _ = socket.WriteToUDPAddrPort(buffer[:size], caller)
			}
		}
	}()
	return mute
}

// The node dies with the request in hand and its receipt lost. Its successor gets a copy, from the stream
// or from the link, and answers that it does not know the stream.
func TestARequestThatMayHaveBeenProcessedIsNotSentAgain(t *testing.T) {
	for name, reliability := range map[string]face.Reliability{"plain": face.ReliableNever, "reliable": face.ReliableAlways} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network := meshtest.NewNetwork(t, "udp", "near", "far")
			network.Reliability = reliability
			mute := relayTo(t, network, "far")
			var served atomic.Int64
			count := serving(func(w http.ResponseWriter, r *http.Request) {
				served.Add(1)
				echo(w, r)
			})
			far := network.Start("far", count)
			near := network.Start("near", serving(http.NotFound)).Mesh
			warmUp(t, near)

			result := make(chan error)
			mute.Store(true)
			go func() {
				_, _, err := send(near, newPost(t.Context(), strings.NewReader("order")))
				result <- err
			}()
			daemontest.Eventually(t, "the order to be processed", func() bool { return served.Load() == 2 })
			far.Crash()
			network.Start("far", count)
			mute.Store(false)
			err := <-result
			if err == nil || errors.As(err, new(*mesh.DialError)) || served.Load() != 2 {
				t.Errorf("the order was served %d times, and the error is %v", served.Load()-1, err)
			}
		})
	}
}

// The successor is shutting down, so it refuses the old stream and the new one.
func TestADialErrorPromisesAnUnreadBody(t *testing.T) {
	t.Parallel()
	for _, withheld := range []bool{false, true} {
		network := meshtest.NewNetwork(t, "udp", "near", "far")
		far := network.Start("far", serving(echo))
		near := network.Start("near", serving(http.NotFound)).Mesh
		warmUp(t, near)
		far.Crash()
		network.Start("far", serving(echo)).Mesh.Drain(t.Context())

		body := &countedBody{Reader: strings.NewReader("order")}
		request := newPost(t.Context(), body)
		if withheld {
			request.Header.Set("Expect", "100-continue")
		}
		_, _, err := send(near, request)
		unread := body.reads.Load() == 0
		if err == nil || errors.As(err, new(*mesh.DialError)) != unread || withheld && !unread {
			t.Errorf("withheld %v: after %d reads the error is %v", withheld, body.reads.Load(), err)
		}
	}
}
