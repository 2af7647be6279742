package webserver

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"time"
)

// maxContinueWait is how long a body is held back for a web server that may not know "Expect: 100-continue".
const maxContinueWait = time.Second

var errNotWanted = errors.New("the web server did not ask for the request's body")

// upload is a request's body as net/http reads it. It does its own waiting for "100 Continue", since net/http
// sends the body even after a refusal, unless that closes the connection.
type upload struct {
	source io.Reader
	// missing is how many bytes of a known length are still to come.
	missing int64
	silence *watchdog
	// continueWait is 0 once the body may be read.
	continueWait time.Duration
	// replySilence is postponed by each read, since a web server that has begun its reply may need the rest first.
	replySilence *watchdog
	// wanted holds the first decision on whether to send the body.
	wanted chan bool
	ctx    context.Context // ends with the attempt, or at Close
	cancel context.CancelFunc
	// failed is set when the source has broken off, which is not the web server's fault.
	failed atomic.Bool
}

func newUpload(a *attempt, r Request) *upload {
	u := &upload{source: r.Body, missing: r.Length, silence: a.silence, replySilence: a.replySilence, wanted: make(chan bool, 1)}
	u.ctx, u.cancel = context.WithCancel(a.ctx)
	if strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		u.continueWait = min(a.timeout/2, maxContinueWait)
	}
	return u
}

// decide says whether the web server wants the body. Only the first call counts, and only for a body that waits.
func (u *upload) decide(wanted bool) {
	select {
	case u.wanted <- wanted:
	default:
	}
}

func (u *upload) awaitDecision() (wanted bool) {
	timer := time.NewTimer(u.continueWait)
	defer timer.Stop()
	select {
	case wanted = <-u.wanted:
		return wanted
	case <-timer.C:
		return true
	case <-u.ctx.Done():
		return false
	}
}

// Read does not count the time that the client takes as the web server's silence.
func (u *upload) Read(p []byte) (int, error) {
	if u.continueWait > 0 && !u.awaitDecision() {
		<-u.ctx.Done() // an error before then would break the connection under the reply
	}
	if u.ctx.Err() != nil {
		return 0, errNotWanted
	}
	u.continueWait = 0
	u.silence.stop()
	n, err := u.source.Read(p)
	u.silence.start()
	u.replySilence.postpone()
	u.missing -= int64(n)
	if err == io.EOF && u.missing > 0 {
		err = io.ErrUnexpectedEOF
	}
	if err != nil && err != io.EOF {
		u.failed.Store(true)
	}
	return n, err
}

// Close leaves the source open, so that a backup can still be sent it.
func (u *upload) Close() error {
	u.cancel()
	return nil
}
