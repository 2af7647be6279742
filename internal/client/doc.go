// Package client is the application side of NDN: a connection to a local forwarder, and a consumer,
// a producer and a ping on top of it. Below it, nfdproto encodes NFD's management commands.
//
// It may import core and the areas below that.
package client
