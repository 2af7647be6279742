package mesh

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
)

const (
	// smallBody is the largest request body for which a silent node is not waited for.
	smallBody = 64 << 10
	// maxAttempts lets a request find each of the two transports' connections dead.
	maxAttempts = 3
	// Go's server does not ask for a body once it has sent any other head, such as a 103 or the start of
	// an echo. A withheld body therefore follows after headPatience, unless it has been refused by then.
	headPatience = time.Second
)

// RoundTrip implements http.RoundTripper. A request gives up on a silent node within seconds, so that
// another can be tried. A reply that has begun, or a large upload, cannot go elsewhere and waits longer.
//
// A request is sent again only if the node has certainly not got it, as when the node had restarted. With
// "Expect: 100-continue", its body is not read until the far handler reads it.
func (m *Mesh) RoundTrip(request *http.Request) (*http.Response, error) {
	// Nobody else can repeat a request that changes something, so it waits for a node to come back.
	patient := request.Method != http.MethodGet && request.Method != http.MethodHead
	return m.roundTrip(request, patient)
}

// exchange is one request with its attempts.
type exchange struct {
	mesh    *Mesh
	node    string
	request *http.Request
	body    *upload // nil if there is none

	// These are of the latest attempt. The transport sets them in the goroutine that calls it.
	connected bool
	start     *start
}

func (m *Mesh) roundTrip(request *http.Request, patient bool) (*http.Response, error) {
	e := &exchange{mesh: m, node: nodeIn(request.URL.Hostname()), request: request}
	if request.Body != nil && request.Body != http.NoBody {
		withheld := httpguts.HeaderValuesContainsToken(request.Header["Expect"], "100-continue")
		e.body = newUpload(request.Body, &m.keptBytes, withheld)
	}
	response, err := e.run(patient)
	if e.body == nil {
		return response, err
	}
	if err == nil && response.StatusCode < http.StatusMultipleChoices {
		e.body.allowAfter(headPatience)
	}
	bodyTouched := e.body.finish()
	if bodyTouched && isDialError(err) {
		// The error's type would invite the caller to send the rest of the body to another node.
		return nil, fmt.Errorf("the connection was lost during the upload: %s", err.Error())
	}
	return response, err
}

func isDialError(err error) bool {
	_, is := errors.AsType[*DialError](err)
	return is
}

// run returns a *DialError if the node has not got the request, whatever has become of the body.
func (e *exchange) run(patient bool) (response *http.Response, err error) {
	ctx := e.request.Context()
	for range maxAttempts {
		err = e.mesh.awaitCertainty(ctx, e.node, patient)
		if errors.Is(err, ErrSilent) {
			break
		}
		if err != nil {
			return nil, err
		}
		response, err = e.attempt()
		switch {
		case err == nil || ctx.Err() != nil || isDialError(err):
			return response, err
		case !e.connected && errors.Is(err, ErrSilent):
			return nil, &DialError{err}
		case e.start == nil || !e.start.neverArrived():
			return nil, err
		}
	}
	return nil, &DialError{err}
}

func (e *exchange) attempt() (*http.Response, error) {
	e.connected = false
	e.start = nil
	ctx := context.WithValue(e.request.Context(), beganKey{}, time.Now())
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: e.onConnection, Got1xxResponse: e.onInterimReply})
	request := e.request.WithContext(ctx)
	if e.body != nil {
		var err error
		request.Body, err = e.body.open()
		if err != nil {
			return nil, err
		}
		// The transport tries again by itself if the node refuses the request because it is shutting down.
		request.GetBody = e.body.open
	}
	if request.Header.Get("Upgrade") != "" {
		return e.mesh.exclusive.RoundTrip(request)
	}
	return e.sendOnSharedConnection(request)
}

func (e *exchange) onConnection(info httptrace.GotConnInfo) {
	onTaken := func() {}
	if e.body != nil {
		onTaken = e.body.commit
	}
	e.connected = true
	e.start = e.mesh.markStart(info.Conn.(*tls.Conn).NetConn(), onTaken)
	if e.start == nil {
		onTaken()
	}
}

func (e *exchange) onInterimReply(status int, _ textproto.MIMEHeader) error {
	switch {
	case e.body == nil:
	case status == http.StatusContinue:
		e.body.allow()
	default:
		e.body.allowAfter(headPatience)
	}
	return nil
}

func (e *exchange) sendOnSharedConnection(request *http.Request) (*http.Response, error) {
	transport, release := e.mesh.chooseTransport()
	ctx, cancel := context.WithCancelCause(request.Context())
	finish := sync.OnceFunc(func() {
		cancel(nil)
		release()
	})
	if request.ContentLength >= 0 && request.ContentLength <= smallBody {
		stop := e.mesh.Watch(e.node, func() { cancel(ErrSilent) })
		defer stop()
	}
	longPoll := time.AfterFunc(longPollTime, release)
	response, err := transport.RoundTrip(request.WithContext(ctx))
	longPoll.Stop()
	if err != nil {
		if errors.Is(context.Cause(ctx), ErrSilent) && !isDialError(err) {
			err = ErrSilent
		}
		finish()
		return nil, err
	}
	if needsNoWideWindow(response) {
		release()
	}
	response.Body = finishingBody{response.Body, finish}
	return response, nil
}

type finishingBody struct {
	io.ReadCloser
	finish func()
}

// Close ends the request first. Otherwise it would wait for a read from the request's body.
func (b finishingBody) Close() error {
	b.finish()
	return b.ReadCloser.Close()
}
