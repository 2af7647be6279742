package purge

import (
	"fmt"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/ndn"
)

func page(number int) gateway.Scope {
	return gateway.Scope{Prefix: ndn.Name{}.Append(ndn.Generic("web"), ndn.Generic(fmt.Sprint(number))), Exact: true}
}

func TestAScopeIsOwedOnceAndUntilItsLatestChangeIsConfirmed(t *testing.T) {
	var l ledger
	first := change{page(1), time.Unix(1, 0)}
	second := change{page(1), time.Unix(2, 0)}
	l.add("n", []change{first, first})
	l.startRepayments()
	sent, lost := l.peek("n", batchSize)
	if len(sent) != 1 || len(l.startRepayments()) != 0 {
		t.Fatalf("%d changes are owed, or a second repayment has started", len(sent))
	}
	l.add("n", []change{second})
	l.confirm("n", sent, lost)
	sent, lost = l.peek("n", batchSize)
	if len(sent) != 1 || !sent[0].at.Equal(second.at) {
		t.Fatalf("after a change during the call, the debt is %v", sent)
	}
	l.confirm("n", sent, lost)
	l.endRepayment("n")
	if len(l.debts) != 0 {
		t.Errorf("a debt is left: %+v", l.debts["n"])
	}
}

func TestAHistoryKeepsTheLatestOrdersOfADay(t *testing.T) {
	var h history
	now := time.Now()
	h.add([]byte("stale"), now.Add(-keepFor-time.Hour))
	if h.digest() != 0 {
		t.Error("an order from yesterday is kept")
	}
	for age := range maxOrders + 1 {
		h.add(fmt.Append(nil, age), now.Add(-time.Duration(age)*time.Second))
	}
	if len(h.wires()) != maxOrders || !h.has([]byte("0")) || h.has(fmt.Append(nil, maxOrders)) {
		t.Errorf("it keeps %d orders, or not the latest", len(h.wires()))
	}
	if !h.hasRoomFor(now) || h.hasRoomFor(now.Add(-time.Hour)) {
		t.Error("a full history has room for the wrong times")
	}
}
