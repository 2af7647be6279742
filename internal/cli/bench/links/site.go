package links

import (
	"context"
	"fmt"
	"io"
	"net/http"
)

const (
	// proxyAddress is where an HTTP contender listens at the near end.
	proxyAddress = "127.0.0.1:8001"
	siteHost     = "bench.example"
)

// site is the web server as a client at the near end sees it, through the contender.
type site struct {
	server    *webServer
	transport *http.Transport
}

// siteTransfer moves a receiver's object to it, in one of the ways that a site offers.
type siteTransfer func(s *site, ctx context.Context, into *receiver) error

func startSite(t *trial) (*site, error) {
	server, err := startWebServer(t)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{DialContext: t.near.host.DialContext, DisableCompression: true, MaxIdleConnsPerHost: loadDownloads + 1}
	t.onClose(transport.CloseIdleConnections)
	return &site{server: server, transport: transport}, nil
}

func (s *site) getCold(ctx context.Context, into *receiver) error { return s.get(ctx, "static", into) }

func (s *site) getUncacheable(ctx context.Context, into *receiver) error {
	return s.get(ctx, "private", into)
}

func (s *site) get(ctx context.Context, folder string, into *receiver) error {
	url := fmt.Sprintf("http://%s/%s/%d/%d", proxyAddress, folder, into.number, into.size)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	return s.exchange(request, into)
}

// upload returns when the web server's reply has come back. Only one may run at a time.
func (s *site) upload(ctx context.Context, into *receiver) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+proxyAddress+"/upload", into.reader())
	if err != nil {
		return err
	}
	request.ContentLength = into.size
	s.server.upload.Store(into)
	return s.exchange(request, io.Discard)
}

func (s *site) exchange(request *http.Request, body io.Writer) error {
	request.Host = siteHost
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, quotedLogBytes)) // The status is the error in any case.
		return fmt.Errorf("the reply was %s: %s", response.Status, oneLine(string(text)))
	}
	_, err = io.Copy(body, response.Body)
	return err
}
