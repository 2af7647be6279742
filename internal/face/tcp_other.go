//go:build !linux || portable

package face

import (
	"errors"
	"syscall"
)

// Other systems' TCP is used as it comes.

const fixedBatchSize = 32 << 10

func useBBR(syscall.RawConn) error { return errors.ErrUnsupported }

func giveUpWhenStalled(syscall.RawConn) {}

func useSmallSegments(syscall.RawConn) {}

func (*stream) pollTCP() socketState { return socketState{batchSize: fixedBatchSize} }

func tcpStats(syscall.RawConn) LinkStats { return LinkStats{} }
