package daemon_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// The producer has signedPackets packets, which is more than a consumer's window.
	signedPackets = 256
	signedWindow  = 128
)

func signedName(i int) ndn.Name {
	return ndn.Name(ndn.Generic("signed")).Append(ndn.Generic(fmt.Sprint(i % signedPackets)))
}

// startKeyedNode runs a node without a cache, whose origin /signed lists the key unless that is nil. It
// returns the node's socket.
func startKeyedNode(t testing.TB, key crypto.Signer) (uri string) {
	folder, err := os.MkdirTemp("", "icdn") //nolint:usetesting // a socket's path must be short
	daemontest.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(folder) })
	nodeKey, err := keyfile.Generate(filepath.Join(folder, "n.key"))
	daemontest.Must(t, err)
	listed := ""
	if key != nil {
		info, err := x509.MarshalPKIXPublicKey(key.Public())
		daemontest.Must(t, err)
		listed = base64.StdEncoding.EncodeToString(info)
	}
	address := "udp://" + daemontest.FreeAddress(t)
	directory := daemontest.WriteFile(t, "network.yaml", fmt.Sprintf(
		"nodes: [{name: n, address: %q, public_key: %q}]\norigins: [{prefix: /signed, addresses: %[1]q, public_key: [%[3]s]}]", address, nodeKey, listed))
	uri = "unix://" + filepath.Join(folder, "n.sock")
	daemontest.Start(t, fmt.Sprintf("name: n\nkey: %s/n.key\ndirectory: %s\nlisten: [%q, %q]\ncache: {size: 0}", folder, directory, uri, address))
	return uri
}

func dial(t testing.TB, uri string) *client.Conn {
	conn, err := client.Dial(context.Background(), uri)
	daemontest.Must(t, err)
	t.Cleanup(conn.Close)
	return conn
}

// produce answers the Interests under a prefix from a table by name, until the test ends.
func produce(t testing.TB, uri, prefix string, packets map[string][]byte) {
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	conn, err := client.Dial(t.Context(), uri)
	daemontest.Must(t, err)
	daemontest.Must(t, conn.Register(ndn.MustParseName(prefix)))
	serving.Go(func() {
		defer conn.Close()
		for {
			asked, err := conn.Receive(time.Time{})
			if err != nil {
				return
			}
			_ = conn.Send(ndn.Frame{Payload: packets[string(asked.Interest.Name)]}) // a failure ends the next Receive too
		}
	})
}

func signAll(t testing.TB, key crypto.Signer, size int) map[string][]byte {
	packets := map[string][]byte{}
	for i := range signedPackets {
		packets[string(signedName(i))] = daemontest.SignedData(t, key, signedName(i), make([]byte, size))
	}
	return packets
}

func TestWorkersDeliverSignedDataInOrderAndRefuseForgeries(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	isForged := func(i int) bool { return i%7 == 3 }
	uri, packets := startKeyedNode(t, key), signAll(t, key, 100)
	for i := range signedPackets {
		if isForged(i) {
			packets[string(signedName(i))][50]++
		}
	}
	produce(t, uri, "/signed", packets)
	consumer := dial(t, uri)
	for i := range signedPackets {
		daemontest.Must(t, consumer.SendInterest(ndn.Interest{Name: signedName(i), Lifetime: time.Minute}))
	}
	for i := range signedPackets {
		got, err := consumer.Receive(time.Now().Add(time.Minute))
		daemontest.Must(t, err)
		switch {
		case isForged(i) && (!got.Nack || !got.Interest.Name.Equal(signedName(i))):
			t.Fatalf("reply %d is not the Nack for a forgery", i)
		case !isForged(i) && (got.Data == nil || !got.Data.Name.Equal(signedName(i))):
			t.Fatalf("reply %d is not its Data", i)
		}
	}
}

// BenchmarkSigned measures a node whose every packet needs a check, over Unix sockets. The producer has
// signed beforehand. It shares the cores with the node, as do the consumer and another that asks for unsigned Data.
func BenchmarkSigned(b *testing.B) {
	edwards := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	elliptical, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	daemontest.Must(b, err)
	factored, err := rsa.GenerateKey(rand.Reader, 2048)
	daemontest.Must(b, err)
	for _, kind := range []struct {
		name           string
		signer, listed crypto.Signer
	}{{"unlisted", edwards, nil}, {"Ed25519", edwards, edwards}, {"ECDSA-P256", elliptical, elliptical}, {"RSA-2048", factored, factored}} {
		packets := signAll(b, kind.signer, 8000)
		for _, cores := range []int{1, 2} {
			b.Run(fmt.Sprintf("%s/cores=%d", kind.name, cores), func(b *testing.B) {
				before := runtime.GOMAXPROCS(cores)
				defer runtime.GOMAXPROCS(before)
				uri := startKeyedNode(b, kind.listed)
				produce(b, uri, "/signed", packets)
				stopPinging := startPinging(b, uri)
				began := processorTime(b)
				consumeSigned(b, dial(b, uri))
				b.ReportMetric(float64((processorTime(b)-began).Microseconds())/float64(b.N), "CPU-µs/packet")
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "packets/s")
				b.ReportMetric(stopPinging().Seconds()*1000, "ms/unsigned")
			})
		}
	}
}

func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	daemontest.Must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func consumeSigned(b *testing.B, consumer *client.Conn) {
	next := 0
	for ; next < signedWindow; next++ {
		daemontest.Must(b, consumer.SendInterest(ndn.Interest{Name: signedName(next)}))
	}
	giveUp := time.Now().Add(10 * time.Minute)
	for b.Loop() {
		got, err := consumer.Receive(giveUp)
		if err == nil {
			err = consumer.SendInterest(ndn.Interest{Name: signedName(next)})
		}
		if err != nil || got.Data == nil {
			b.Fatalf("no Data: %v", err)
		}
		next++
	}
}

// startPinging asks for unsigned Data every 10 ms. The function that it returns stops that, and gives
// the median round trip.
func startPinging(b *testing.B, uri string) (stop func() time.Duration) {
	name := ndn.MustParseName("/plain")
	produce(b, uri, "/plain", map[string][]byte{string(name): (&ndn.Data{Name: name}).Append(nil, ndn.Signer{})})
	conn := dial(b, uri)
	ctx, cancel := context.WithCancel(b.Context())
	var pinging sync.WaitGroup
	var times []time.Duration
	pinging.Go(func() {
		for len(times) == 0 || ctx.Err() == nil {
			began := time.Now()
			_, err := conn.Ask(ndn.Interest{Name: name})
			times = append(times, time.Since(began))
			if err != nil {
				b.Error(err)
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
	return func() time.Duration {
		cancel()
		pinging.Wait()
		slices.Sort(times)
		return times[len(times)/2]
	}
}
