package face

import (
	"testing"

	"github.com/icdn-go/icdn/cachepolicy/lru"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

func newTestHub(t *testing.T, options Options) *Hub {
	engine, err := fw.New(fw.Config{Strategy: bestroute.Type(), Policy: lru.Type()})
	if err != nil {
		t.Fatal(err)
	}
	h := NewHub(engine, options)
	t.Cleanup(h.Close)
	return h
}

func TestDoReleasesTheLockOnAPanic(t *testing.T) {
	h := newTestHub(t, Options{})
	var recovered any
	func() {
		defer func() { recovered = recover() }()
		h.Do(func() { panic("a bug") })
	}()
	if recovered != "a bug" {
		t.Errorf("the caller recovered %v", recovered)
	}
	free := h.mu.TryLock()
	h.mu.Unlock()
	if !free {
		t.Error("the lock is still held")
	}
}
