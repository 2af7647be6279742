// Package face drives an engine with real sockets and the wall clock. Below it, gate limits the
// connections of a TCP listener, and nodetls proves nodes to each other.
//
// Each socket has a goroutine that reads a batch, takes the hub's lock to run it through the engine,
// and then writes what that produced. System calls, which are most of the cost, are outside the lock.
// Unless its comment says otherwise, a method must be called with the lock held, that is, inside Do
// or from the engine.
//
// It may import client and the areas below that.
package face
