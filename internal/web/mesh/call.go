package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
)

// StatusError says that a node has answered a Call with a status other than 200.
type StatusError struct {
	Node string
	Code int
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("node %s answered %d %s", e.Node, e.Code, http.StatusText(e.Code))
}

// Call makes a request that is safe to repeat, and reads the reply. It tries twice, since the
// node may restart while it has the first.
func (m *Mesh) Call(ctx context.Context, method, node, path string, body []byte, read func(io.Reader) error) error {
	send := func() (*http.Response, error) {
		request, err := http.NewRequestWithContext(ctx, method, URL(node)+path, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		return m.roundTrip(request, false)
	}
	response, err := send()
	if err != nil && !isDialError(err) && !errors.Is(err, ErrSilent) {
		response, err = send()
	}
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return &StatusError{node, response.StatusCode}
	}
	return read(response.Body)
}
