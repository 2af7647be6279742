package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

const replyTime = 2 * time.Second

var page = ndn.MustParseName("/page")

// cache is a table in front of a web server that takes replyTime of virtual time for each reply.
type cache struct {
	*testing.T
	table                       *Table
	status                      int
	reply                       string
	asked, cancelled, withdrawn atomic.Int32
}

func withCache(t *testing.T, reply string, test func(*cache)) {
	synctest.Test(t, func(t *testing.T) {
		test(&cache{T: t, table: NewTable(1 << 20), status: 200, reply: reply})
		time.Sleep(time.Hour)
	})
}

func (c *cache) resolve(ctx context.Context, request string) (Result, error) {
	sent := headerOf(request)
	x := Exchange{Sent: sent, Status: c.status, Reply: headerOf(c.reply)}
	fetch := func(ctx context.Context, _ Attempt) (Result, error) {
		number, asked := c.asked.Add(1), time.Now()
		select {
		case <-time.After(replyTime):
		case <-ctx.Done():
			c.cancelled.Add(1)
			return Result{}, ctx.Err()
		}
		m := NewManifest(x, asked, time.Now())
		m.Name = page.Append(ndn.NumberComponent(ndn.TypeVersion, uint64(number)))
		if m.Shared {
			return Result{Manifest: m}, nil
		}
		return Result{Response: &http.Response{StatusCode: x.Status, Header: x.Reply, Body: http.NoBody}, Whole: m.Decision}, nil
	}
	return c.table.Resolve(ctx, Request{Key: Key{Object: string(page)}, Header: sent, Fetch: fetch, Withdrawn: func() { c.withdrawn.Add(1) }})
}

func (c *cache) get(request string) int {
	result, err := c.resolve(c.Context(), request)
	if crowd, ok := errors.AsType[*CrowdError](err); ok {
		return crowd.Status
	}
	return result.status()
}

// expectCrowd sends thirty requests at once, and checks their status and what they cost the web server.
func (c *cache) expectCrowd(status int, cost int32, request func(i int) string) {
	c.Helper()
	before := c.asked.Load()
	var clients sync.WaitGroup
	for i := range 30 {
		clients.Go(func() {
			if got := c.get(request(i)); got != status {
				c.Errorf("a client got %d, want %d", got, status)
			}
		})
	}
	clients.Wait()
	if got := c.asked.Load() - before; got != cost {
		c.Errorf("with %q the crowd cost %d requests, want %d", c.reply, got, cost)
	}
}

func plain(int) string { return "" }

func TestWhatACrowdCosts(t *testing.T) {
	for _, row := range []struct {
		reply  string
		status int
		cost   int32
	}{
		{fresh, 200, 1},
		{"Cache-Control: max-age=1", 200, 1},
		{`Cache-Control: no-cache|Etag: "1"`, 200, 30},
		{"Cache-Control: private", 200, 30},
		{fresh + "|Set-Cookie: a=1", 200, 30},
		{fresh + "|Vary: Accept", 200, 3},
		{"", 503, maxFailures},
	} {
		withCache(t, row.reply, func(c *cache) {
			c.status = row.status
			c.expectCrowd(row.status, row.cost, func(i int) string { return fmt.Sprint("Accept: ", i%3) })
		})
	}
}

func TestACrowdIsCollapsedAfterAnEarlyRequestFoundNothing(t *testing.T) {
	withCache(t, "Cache-Control: no-store", func(c *cache) {
		c.status = 404
		c.expectCrowd(404, 30, plain)
		c.status = 200
		c.reply = fresh
		c.expectCrowd(200, 1, plain)
	})
}

func TestACrowdOfReloadsCostsTwoRequests(t *testing.T) {
	withCache(t, fresh, func(c *cache) {
		c.expectCrowd(200, 2, func(int) string { return "Cache-Control: max-age=0" })
	})
}

func TestOneUsersSlowPageDoesNotHoldUpAnothers(t *testing.T) {
	withCache(t, "Cache-Control: private", func(c *cache) {
		hang := func(context.Context, Attempt) (Result, error) {
			time.Sleep(time.Minute)
			return Result{}, context.DeadlineExceeded
		}
		go func() {
			_, _ = c.table.Resolve(c.Context(), Request{Key: Key{Object: string(page)}, Header: headerOf("Cookie: a"), Fetch: hang})
		}()
		synctest.Wait()
		began := time.Now()
		if got := c.get("Cookie: b"); got != 200 || time.Since(began) != strangerWait+replyTime {
			t.Errorf("the other user got %d after %v", got, time.Since(began))
		}
	})
}

func TestOneFailureGivesAllTheStaleReply(t *testing.T) {
	for _, errorPage := range []string{"", fresh} {
		withCache(t, "Cache-Control: max-age=5, stale-if-error=60", func(c *cache) {
			c.get("")
			time.Sleep(10 * time.Second)
			c.status = 503
			c.reply = errorPage
			c.expectCrowd(200, 1, plain)
			time.Sleep(time.Minute)
			if got := c.get(""); got != 503 {
				t.Errorf("past stale-if-error a client got %d", got)
			}
		})
	}
}

func TestAFetchLastsAsLongAsAnyoneWaits(t *testing.T) {
	withCache(t, fresh, func(c *cache) {
		leave := func() {
			ctx, cancel := context.WithTimeout(c.Context(), replyTime/2)
			defer cancel()
			_, _ = c.resolve(ctx, "")
		}
		leave()
		go leave()
		synctest.Wait()
		c.expectCrowd(200, 0, plain)
		if c.cancelled.Load() != 1 {
			t.Errorf("%d fetches were cancelled, and only the first had nobody left", c.cancelled.Load())
		}
	})
}

func TestAReplyThatWasRemovedOnItsWayIsNotStored(t *testing.T) {
	for name, remove := range map[string]func(*Table){
		"Forget": func(table *Table) { table.Forget(page) },
		"Purge":  func(table *Table) { table.Purge(func(Key) bool { return true }) },
	} {
		withCache(t, fresh, func(c *cache) {
			go c.get("")
			time.Sleep(replyTime / 2)
			remove(c.table)
			result, _ := c.resolve(c.Context(), "")
			if result.Manifest.Name.String() != "/page/v=2" {
				t.Errorf("after %s a client got %s", name, result.Manifest.Name)
			}
		})
	}
}

func TestAReplyThatTurnsPrivateIsWithdrawn(t *testing.T) {
	for _, private := range []string{"Cache-Control: private", fresh + "|Set-Cookie: a=1"} {
		withCache(t, "Cache-Control: max-age=5, stale-while-revalidate=600", func(c *cache) {
			c.get("")
			time.Sleep(10 * time.Second)
			c.reply = private
			c.get("Cookie: member=1")
			time.Sleep(2 * replyTime)
			c.status = 403
			if got := c.get(""); got != 403 || c.withdrawn.Load() != 1 {
				t.Errorf("after %q a stranger got %d, and the reply was withdrawn %d times", private, got, c.withdrawn.Load())
			}
		})
	}
}

func TestOneClientsRefusalLeavesAFreshReply(t *testing.T) {
	withCache(t, fresh, func(c *cache) {
		c.get("")
		c.status = 400
		c.reply = "Cache-Control: no-store"
		c.get("Cache-Control: no-cache")
		c.expectCrowd(200, 0, plain)
	})
}

func TestAReplyThatWasNeverFreshIsNotHadByAskingForAStaleOne(t *testing.T) {
	withCache(t, `Etag: "1"`, func(c *cache) {
		c.get("X-Api-Key: secret")
		c.status = 403
		if got := c.get("Cache-Control: max-stale"); got != 403 {
			t.Errorf("a stranger got %d", got)
		}
	})
}
