package address

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
)

// The ports lie below the range from which the system gives ports to outgoing connections. Each has a
// partner that is portCount higher, and whoever has bound the partner has reserved the port.
const (
	firstPort = 10100 // Browsers refuse some below.
	portCount = 11000
	portTries = 200
)

// ReservePort returns a port on loopback that is unused for both UDP and TCP. Until release is called, no
// other call returns it, in this process or another. Its user can therefore bind it late, and again after
// a restart.
func ReservePort() (port int, release func(), err error) {
	for range portTries {
		port = firstPort + rand.IntN(portCount)
		release, err = reserve(port)
		if err == nil {
			return port, release, nil
		}
	}
	return 0, nil, fmt.Errorf("no free port on loopback: %w", err)
}

func reserve(port int) (release func(), err error) {
	partner, err := net.ListenPacket("udp4", onLoopback(port+portCount))
	if err != nil {
		return nil, err
	}
	if err := checkUnused(port); err != nil {
		return nil, errors.Join(err, partner.Close())
	}
	return func() { _ = partner.Close() }, nil
}

func checkUnused(port int) error {
	stream, err := net.Listen("tcp4", onLoopback(port))
	if err != nil {
		return err
	}
	datagram, err := net.ListenPacket("udp4", onLoopback(port))
	if err != nil {
		return errors.Join(err, stream.Close())
	}
	return errors.Join(stream.Close(), datagram.Close())
}

func onLoopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
