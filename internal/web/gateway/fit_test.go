package gateway

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func TestAPrivateReplyIsFittedToTheClientsRequest(t *testing.T) {
	for _, c := range []struct {
		asked           http.Header
		sentRange, want string
	}{
		{http.Header{}, "", "200  0123456789"},
		{http.Header{"Range": {"bytes=2-4"}}, "", "206 bytes 2-4/10 234"},
		{http.Header{"Range": {"bytes=-2"}}, "bytes=-6", "206 bytes 8-9/10 89"},
		{http.Header{"Range": {"bytes=20-"}}, "", "416 bytes */10 "},
		{http.Header{"Range": {"bytes=0-1,4-5"}}, "", "200  0123456789"},
		{http.Header{"Range": {"bytes=2-4"}, "If-Range": {`"0"`}}, "", "200  0123456789"},
		{http.Header{"If-None-Match": {`"1"`}}, "", "200  0123456789"},
		{http.Header{"Range": {"bytes=6-"}}, "bytes=0-3", "ask again"},
	} {
		request, server := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		request.Header.Set("Range", c.sentRange)
		server.Header().Set("Etag", `"1"`)
		server.Header().Set("Cache-Control", "private")
		http.ServeContent(server, request, "", time.Time{}, strings.NewReader("0123456789"))
		response := server.Result()
		m, part := describe(resource{}, request.Header, response, time.Now())
		got := "ask again"
		if fitToClient(response, m, part, c.asked, request.Header) {
			body, _ := io.ReadAll(response.Body)
			got = fmt.Sprint(response.StatusCode, " ", response.Header.Get("Content-Range"), " ", string(body))
		}
		_ = response.Body.Close()
		if got != c.want {
			t.Errorf("%v: got %q, want %q", c.asked, got, c.want)
		}
	}
}

func TestAReplyWithoutRangesIsNotCutInTheMiddle(t *testing.T) {
	response := &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, ContentLength: 10, Body: http.NoBody}
	m, part := describe(resource{}, http.Header{}, response, time.Now())
	if !fitToClient(response, m, part, http.Header{"Range": {"bytes=5-"}}, http.Header{}) || response.StatusCode != http.StatusOK {
		t.Errorf("the client gets %d", response.StatusCode)
	}
}
