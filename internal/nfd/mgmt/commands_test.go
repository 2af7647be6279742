package mgmt

import (
	"math"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// manage runs a test as a local application of a forwarder with management.
func manage(t *testing.T, test func(app *fwtest.Peer)) {
	b := fwtest.New(t, fw.Config{})
	hub := face.NewHub(b.Engine, face.Options{})
	defer hub.Close()
	hub.Do(func() {
		Serve(b.Engine, hub, core.Builtins(), "")
		test(b.App())
	})
}

func replyTo(app *fwtest.Peer, interest ndn.Interest) []byte {
	app.SendInterest(interest)
	return app.Take()[0].Data.Content
}

// listedPeriod returns the expiration period of the only route.
func listedPeriod(t *testing.T, app *fwtest.Peer) (period uint64, expires bool) {
	t.Helper()
	list := replyTo(app, ndn.Interest{Name: ndn.MustParseName("/localhost/nfd/rib/list"), CanBePrefix: true})
	route := tlv.Find(tlv.Find(list, typeRecord), typeSubRecord)
	if route == nil {
		t.Fatal("no route is listed")
	}
	return tlv.Number(tlv.Find(route, nfdproto.ExpirationPeriod))
}

func announcing(content []byte) ndn.Interest {
	data := ndn.Data{Name: ndn.MustParseName("/a/32=PA/v=1/seg=0"), ContentType: ndn.ContentAnnouncement, Content: content}
	interest := ndn.Interest{Name: ndn.MustParseName("/localhost/nfd/rib/announce")}
	interest.SetParameters(data.Append(nil, ndn.Signer{}))
	return interest
}

func TestAPeriodTooLongToTimeMeansNever(t *testing.T) {
	const twoCenturies = uint64(200 * 365 * 24 * time.Hour / time.Millisecond)
	validity := tlv.Append(tlv.Append(nil, typeNotBefore, []byte("20200101T000000")), typeNotAfter, []byte("99991231T235959"))
	for period, wantExpiry := range map[uint64]bool{60_000: true, twoCenturies: true, 1 << 50: false, math.MaxInt64: false, math.MaxUint64: false} {
		encoded := tlv.AppendNumber(nil, nfdproto.ExpirationPeriod, period)
		for title, command := range map[string]ndn.Interest{
			"register":            nfdproto.Command("rib", "register", nfdproto.Parameters{nfdproto.Name: ndn.MustParseName("/a"), nfdproto.ExpirationPeriod: period}),
			"announce":            announcing(encoded),
			"announce until 9999": announcing(tlv.Append(encoded, typeValidityPeriod, validity)),
		} {
			manage(t, func(app *fwtest.Peer) {
				replyTo(app, command)
				listed, expires := listedPeriod(t, app)
				if expires != wantExpiry || expires && listed != period {
					t.Errorf("%s for %d ms: listed with %d ms, %v", title, period, listed, expires)
				}
			})
		}
	}
}

func TestAStrategysVersionMayBeAMarker(t *testing.T) {
	for suffix, want := range map[string]int{
		"asf/v=5": 200, "asf/%FD%05": 200, "asf/%FD%05/probing-interval~2000": 200, "asf/%FD%09": 404, "asf/%FE%05": 409,
	} {
		manage(t, func(app *fwtest.Peer) {
			parameters := nfdproto.Parameters{nfdproto.Name: ndn.MustParseName("/a"), nfdproto.Strategy: ndn.MustParseName("/localhost/nfd/strategy/" + suffix)}
			response := nfdproto.DecodeResponse(replyTo(app, nfdproto.Command("strategy-choice", "set", parameters)))
			if int(response.Code) != want {
				t.Errorf("%s: %d %s, want %d", suffix, response.Code, response.Text, want)
			}
		})
	}
}
